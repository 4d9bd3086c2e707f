/* Reads and writes the files of `pki`. */
#pragma once

#include <openssl/pem.h>

#include "common/base/log.h"

#define AUTHORITY_FILE "ca.pem"
#define AUTHORITY_KEY_FILE "ca-key.pem"
#define CERTIFICATE_FILE "cert.pem"
#define REVOCATIONS_FILE "crl.pem"
#define ISSUED_FILE "issued.pem"

typedef STACK_OF(X509_INFO) pem_objects;

static inline void objects_release(pem_objects **objects)
{
	sk_X509_INFO_pop_free(*objects, X509_INFO_free);
}
#define AUTO_OBJECTS CLEANUP(objects_release)

bool is_absent(const char *path);
int file_error(struct error_text *error_text, const char *path, int error);

/*
 * Reads a file's certificates and revocation lists. A file that does not exist has none. Release
 * the result in any case.
 */
int load_objects(const char *path, pem_objects **objects, struct error_text *error_text);

/* OpenSSL asks on the terminal for the passphrase of a key that has one. */
int load_key(const char *path, EVP_PKEY **key, struct error_text *error_text);

/* Adds a reference to a certificate or a list, of which the other is NULL. */
void objects_add(pem_objects *objects, X509 *certificate, X509_CRL *list);

/* These replace a file atomically. save_objects() leaves out any key that the objects have. */
int save_objects(const char *path, const pem_objects *objects, struct error_text *error_text);
int save_certificate(const char *path, X509 *certificate, struct error_text *error_text);
int save_key(const char *path, const EVP_PKEY *key, struct error_text *error_text);
