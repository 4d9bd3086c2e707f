/*
 * Credentials for mutual TLS 1.3, in which both ends must have a certificate from the cluster's CA.
 */
#pragma once

#include <openssl/ssl.h>

#include "common/base/log.h"
#include "common/block/digest.h"

struct credentials {
	SSL_CTX *context;	      /* NULL if there are none */
	struct digest files;	      /* of ca.pem and cert.pem, to notice a change on reload */
	STACK_OF(X509) * authorities; /* those of ca.pem */
	STACK_OF(X509) * issuers;     /* those of tls_issuer, or none */
	STACK_OF(X509_CRL) * revocations;

	/* What credentials_examine() has found. A time is 0 if there is no such thing. */
	time_t expiry, authority_expiry, revocations_expiry;
	const char *fault; /* why a host with the same files would refuse our certificate */
	bool trusts_widely, has_open_key, has_foreign_list;
};

/* tls.c */

/*
 * Loads ca.pem, cert.pem, key.pem and any crl.pem from the directory. `issuer_path` is the setting
 * tls_issuer.
 */
int credentials_load(const char *directory, const char *issuer_path,
		     struct credentials *credentials, struct error_text *error_text);
void credentials_free(struct credentials *credentials);

/* Returns this host's certificate, or NULL if it has none. */
X509 *credentials_certificate(const struct credentials *credentials);

/*
 * Returns a new connection, or NULL. Its peer is judged by what `credentials` holds at the time of
 * the handshake, so that must stay at its address.
 */
SSL *credentials_open(const struct credentials *credentials);

/*
 * Checks a chain that OpenSSL has verified against the revocation lists and the pinned issuers.
 * Returns X509_V_OK, or an error for verdict_text().
 */
int credentials_judge(const struct credentials *credentials, STACK_OF(X509) * chain);
const char *verdict_text(long verdict);

/* Whether the certificate was issued for `host`, which is a name or an address. */
bool certificate_is_for(X509 *certificate, const char *host);
/*
 * The same, but only by a subject alternative name. A wildcard does not count, since it would make
 * its holder any host of a domain.
 */
bool certificate_names(X509 *certificate, const char *host);
bool certificate_has_common_name(const X509 *certificate, const char *host);
/* Only a DNS name or an address counts. */
bool certificate_has_alternative_name(const X509 *certificate);
bool certificate_has_expired(const X509 *certificate);

/* tls_review.c */

/* Fills in the findings of credentials that have just been loaded. */
void credentials_examine(struct credentials *credentials, const char *key_path);

typedef void warning_fn(const char *detail, const char *remedy, void *context);

/* Reports each thing that the operator should mend. */
void credentials_review(const struct credentials *credentials, warning_fn *warn, void *context);
