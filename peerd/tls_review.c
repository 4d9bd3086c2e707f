/*
 * Looks for mistakes in this host's credentials that do not keep peerd from starting. They would
 * otherwise show only on another host, or only on the day that something expires, or never.
 */
#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "peerd/tls.h"

#define DAY ((time_t)24 * 60 * 60)
#define RENEWAL_NOTICE (30 * DAY)

/* Returns the earlier of two times, of which `so_far` may be 0 for none. */
static time_t earlier(time_t so_far, const ASN1_TIME *other)
{
	struct tm parts;
	time_t time = other && ASN1_TIME_to_tm(other, &parts) ? timegm(&parts) : so_far;

	return so_far ? MIN(so_far, time) : time;
}

/* Whether ca.pem trusts a CA above the one that has issued the chain's first certificate. */
static bool trusts_widely(const struct credentials *credentials, STACK_OF(X509) * chain)
{
	X509 *issuer = sk_X509_value(chain, 1);

	if (!issuer || X509_self_signed(issuer, 0) == 1 || sk_X509_num(credentials->issuers))
		return false;
	for (int i = 0; i < sk_X509_num(credentials->authorities); i++) {
		X509 *other = sk_X509_value(credentials->authorities, i);

		if (X509_self_signed(other, 0) == 1 ||
		    X509_check_issued(other, issuer) == X509_V_OK)
			return true;
	}
	return sk_X509_num(chain) > 2;
}

/* Notes the first fault and goes on, so that the chain is built in any case. */
static int note_fault(int valid, X509_STORE_CTX *check)
{
	struct credentials *credentials = X509_STORE_CTX_get_app_data(check);
	int verdict = X509_STORE_CTX_get_error(check);

	/* The dates are reviewed later, since they pass while peerd runs. */
	if (!valid && !credentials->fault && verdict != X509_V_ERR_CERT_HAS_EXPIRED &&
	    verdict != X509_V_ERR_CERT_NOT_YET_VALID)
		credentials->fault = verdict_text(verdict);
	return 1;
}

static void examine_as(struct credentials *credentials, int purpose)
{
	X509_STORE_CTX *check = X509_STORE_CTX_new();
	STACK_OF(X509) *sent = NULL, *chain;
	int verdict;

	SSL_CTX_get0_chain_certs(credentials->context, &sent);
	if (check && X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(credentials->context),
					 credentials_certificate(credentials), sent)) {
		X509_STORE_CTX_set_flags(check, X509_V_FLAG_PARTIAL_CHAIN);
		X509_STORE_CTX_set_purpose(check, purpose);
		X509_STORE_CTX_set_app_data(check, credentials);
		X509_STORE_CTX_set_verify_cb(check, note_fault);
		X509_verify_cert(check);
		chain = X509_STORE_CTX_get0_chain(check);
		for (int i = 1; i < sk_X509_num(chain); i++)
			credentials->authority_expiry =
				earlier(credentials->authority_expiry,
					X509_get0_notAfter(sk_X509_value(chain, i)));
		credentials->trusts_widely = trusts_widely(credentials, chain);
		if (!credentials->fault && (verdict = credentials_judge(credentials, chain)))
			credentials->fault = verdict_text(verdict);
	}
	X509_STORE_CTX_free(check);
}

static bool has_issuer_of(STACK_OF(X509) * certificates, X509_CRL *list)
{
	for (int i = 0; i < sk_X509_num(certificates); i++)
		if (X509_CRL_verify(list, X509_get0_pubkey(sk_X509_value(certificates, i))) == 1)
			return true;
	return false;
}

void credentials_examine(struct credentials *credentials, const char *key_path)
{
	STACK_OF(X509) *sent = NULL;
	struct stat key;

	credentials->expiry = earlier(0, X509_get0_notAfter(credentials_certificate(credentials)));
	examine_as(credentials, X509_PURPOSE_SSL_SERVER);
	examine_as(credentials, X509_PURPOSE_SSL_CLIENT);
	SSL_CTX_get0_chain_certs(credentials->context, &sent);
	for (int i = 0; i < sk_X509_CRL_num(credentials->revocations); i++) {
		X509_CRL *list = sk_X509_CRL_value(credentials->revocations, i);

		credentials->revocations_expiry =
			earlier(credentials->revocations_expiry, X509_CRL_get0_nextUpdate(list));
		credentials->has_foreign_list |= !has_issuer_of(credentials->authorities, list) &&
						 !has_issuer_of(credentials->issuers, list) &&
						 !has_issuer_of(sent, list);
	}
	/* Root may keep the key, and let peerd read it through peerd's own group. */
	credentials->has_open_key =
		!stat(key_path, &key) &&
		(key.st_mode & S_IROTH ||
		 (key.st_mode & S_IRGRP && key.st_gid && key.st_gid != getegid()));
	ERR_clear_error();
}

static void review_dates(const struct credentials *credentials, warning_fn *warn, void *context)
{
	time_t now = time(NULL), left = credentials->authority_expiry - now;
	AUTO_FREE char *soon = must_format("the CA's certificate expires in %lld days, and then "
					   "peers refuse this host",
					   (long long)(left / DAY));

	if (credentials->authority_expiry && left < RENEWAL_NOTICE)
		warn(left < 0 ? "the CA's certificate has expired, so peers refuse this host"
			      : soon,
		     "change to a new CA, as the cluster guide describes", context);
	if (credentials->revocations_expiry && credentials->revocations_expiry < now)
		warn("a revocation list has expired; it still applies, but may lack newer entries",
		     "put the CA's current list in crl.pem, and reload peerd", context);
}

void credentials_review(const struct credentials *credentials, warning_fn *warn, void *context)
{
	if (!credentials->context)
		return;
	if (credentials->fault) {
		AUTO_FREE char *detail = must_format(
			"peers will refuse this host's certificate: %s", credentials->fault);

		warn(detail, "get another certificate, or mend ca.pem or tls_issuer", context);
	}
	review_dates(credentials, warn, context);
	if (credentials->trusts_widely)
		warn("ca.pem trusts a CA above this host's issuer, so every certificate under that "
		     "CA gets in",
		     "set tls_issuer to the issuer's certificate", context);
	if (!certificate_has_alternative_name(credentials_certificate(credentials)))
		warn("this host's certificate has no subject alternative name, and passes only by "
		     "its common name",
		     "get one with the host's name or address as a subject alternative name",
		     context);
	if (credentials->has_open_key)
		warn("other users can read key.pem, and so pose as this host",
		     "give it to peerd's user, with mode 600", context);
	if (credentials->has_foreign_list)
		warn("a revocation list is signed by none of the CAs that this host knows, and may "
		     "revoke nobody",
		     "put the list of the hosts' issuer in crl.pem", context);
}
