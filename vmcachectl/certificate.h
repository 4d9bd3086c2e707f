/* Makes X.509 certificates and revocation lists for a cluster, in memory. */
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

/*
 * `names` are joined by commas. If there is only one, and `current` is not NULL, the new
 * certificate keeps all the names of that one.
 */
int certificate_for_host(struct identity *identity, const char *names, X509 *current,
			 const struct identity *authority, struct error_text *error_text);

/* Whether `host` was the first of the names. */
bool certificate_was_made_for(X509 *certificate, const char *host);

/* Replaces the CA's list, which may be blank, by a signed one that also has this certificate. */
int certificate_revoke(X509_CRL **list, X509 *certificate, const struct identity *authority,
		       struct error_text *error_text);
