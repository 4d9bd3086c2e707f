/*
 * Credentials for mutual TLS 1.3, in which both ends must have a certificate from the cluster's CA.
 */
#pragma once

#include <openssl/ssl.h>

#include "common/base/log.h"
#include "common/block/digest.h"

struct credentials {
	SSL_CTX *context;    /* NULL if there are none */
	struct digest files; /* of ca.pem and cert.pem, to notice a change on reload */
	time_t expiry;
};

/* Loads ca.pem, cert.pem and key.pem from the directory. */
int credentials_load(const char *directory, struct credentials *credentials,
		     struct error_text *error_text);
void credentials_free(struct credentials *credentials);

/* Whether the certificate was issued for `host`, which is a name or an address. */
bool certificate_is_for(X509 *certificate, const char *host);
bool certificate_has_expired(const X509 *certificate);
