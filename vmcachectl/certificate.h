/* Makes X.509 certificates for a cluster, in memory. pki.c reads and writes the files. */
#pragma once

#include <openssl/x509v3.h>

#include "common/base/log.h"

/* A certificate and its private key. It owns both; either may be NULL. */
struct identity {
	X509 *certificate;
	EVP_PKEY *key;
};

void identity_free(struct identity *identity);

/* Whether `host` is an IP address or a DNS name. A valid one is also safe as a file name. */
bool host_is_valid(const char *host);

/* These make a key if `identity` has none, and then its certificate. */
int certificate_for_authority(struct identity *identity, struct error_text *error_text);
int certificate_for_host(struct identity *identity, const char *host,
			 const struct identity *authority, struct error_text *error_text);
