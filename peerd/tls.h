/* Mutual TLS 1.3 against the cluster's CA. */
#pragma once

#include <openssl/ssl.h>

#include "common/base/log.h"
#include "common/block/digest.h"

struct credentials {
	SSL_CTX *context;    /* NULL if there are none */
	struct digest files; /* changes with ca.pem and cert.pem */
	time_t expiry;
};

int credentials_load(const char *directory, struct credentials *credentials,
		     struct error_text *error_text);
void credentials_free(struct credentials *credentials);

/* `host` is a name or an address. */
bool certificate_is_for(X509 *certificate, const char *host);
bool certificate_has_expired(const X509 *certificate);
