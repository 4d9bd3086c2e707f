/* Makes and signs the certificates of the cluster's CA and of its hosts, with OpenSSL. */
#include "vmcachectl/certificate.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <inttypes.h>
#include <openssl/err.h>
#include <string.h>

#define AUTHORITY_DAYS (20 * 365)
#define HOST_DAYS (5 * 365)
#define NAME_MAX_BYTES 253
#define LABEL_MAX_BYTES 63

void identity_free(struct identity *identity)
{
	X509_free(identity->certificate);
	EVP_PKEY_free(identity->key);
}

static bool is_address(const char *host)
{
	struct in6_addr address;

	return inet_pton(AF_INET, host, &address) == 1 || inet_pton(AF_INET6, host, &address) == 1;
}

static bool is_name(const char *label)
{
	size_t length = 0;

	while (isalnum((unsigned char)label[length]) || label[length] == '-' ||
	       label[length] == '_')
		length++;
	if (!length || length > LABEL_MAX_BYTES || label[0] == '-' || label[length - 1] == '-')
		return false;
	if (label[length] == '.')
		return is_name(label + length + 1);
	/* What ends in a number is a mistyped address. */
	return !label[length] && strspn(label, "0123456789") < length;
}

bool host_is_valid(const char *host)
{
	return is_address(host) || (strlen(host) <= NAME_MAX_BYTES && is_name(host));
}

static int library_error(struct error_text *error_text)
{
	return error_text_set(error_text, -EINVAL, "cannot make a certificate: %s",
			      ERR_reason_error_string(ERR_get_error())
				      ?: "OpenSSL gives no reason");
}

static bool set_random_serial(X509 *certificate)
{
	BIGNUM *number = BN_new();
	bool done = number && BN_rand(number, 127, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
		    BN_to_ASN1_INTEGER(number, X509_get_serialNumber(certificate));

	BN_free(number);
	return done;
}

/* Starts an unsigned certificate. It is valid from yesterday, for hosts whose clocks are behind. */
static bool draft(struct identity *identity, const char *name, int days)
{
	X509 *certificate = identity->certificate = X509_new();

	if (!identity->key)
		identity->key = EVP_EC_gen("P-256");
	return certificate && identity->key && X509_set_version(certificate, X509_VERSION_3) &&
	       set_random_serial(certificate) && X509_set_pubkey(certificate, identity->key) &&
	       X509_time_adj_ex(X509_getm_notBefore(certificate), -1, 0, NULL) &&
	       X509_time_adj_ex(X509_getm_notAfter(certificate), days, 0, NULL) &&
	       X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), NID_commonName,
					  MBSTRING_ASC, (const unsigned char *)name,
					  (int)strnlen(name, ub_common_name), -1, 0);
}

static bool extend(X509 *certificate, X509 *issuer, int kind, const char *value)
{
	X509_EXTENSION *extension;
	X509V3_CTX context;
	bool done;

	X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
	extension = X509V3_EXT_nconf_nid(NULL, &context, kind, value);
	done = extension && X509_add_ext(certificate, extension, -1);
	X509_EXTENSION_free(extension);
	return done;
}

/* With no digest named, OpenSSL takes the one that suits the type of the key. */
static bool sign(X509 *certificate, const struct identity *issuer)
{
	return X509_set_issuer_name(certificate, X509_get_subject_name(issuer->certificate)) &&
	       extend(certificate, issuer->certificate, NID_subject_key_identifier, "hash") &&
	       extend(certificate, issuer->certificate, NID_authority_key_identifier,
		      "keyid,issuer") &&
	       X509_sign(certificate, issuer->key, NULL);
}

int certificate_for_authority(struct identity *identity, struct error_text *error_text)
{
	/* Distinct names let one ca.pem hold an old and a new authority during a change. */
	AUTO_FREE char *name = must_format("vmcachefs CA %016" PRIx64, random_seed());

	if (draft(identity, name, AUTHORITY_DAYS) &&
	    extend(identity->certificate, NULL, NID_basic_constraints, "critical,CA:TRUE") &&
	    extend(identity->certificate, NULL, NID_key_usage, "critical,keyCertSign,cRLSign") &&
	    sign(identity->certificate, identity))
		return 0;
	return library_error(error_text);
}

/*
 * Verifies a new certificate as a peer would, to catch a CA that has expired, is not really a CA,
 * or is constrained.
 */
static int check_acceptable(X509 *certificate, X509 *authority, struct error_text *error_text)
{
	X509_STORE *store = X509_STORE_new();
	X509_STORE_CTX *context = X509_STORE_CTX_new();
	int error = 0;

	if (!store || !context || !X509_STORE_add_cert(store, authority) ||
	    !X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN) ||
	    !X509_STORE_CTX_init(context, store, certificate, NULL))
		error = library_error(error_text);
	else if (X509_verify_cert(context) != 1)
		error = error_text_set(
			error_text, -EINVAL, "the CA cannot vouch for it: %s",
			X509_verify_cert_error_string(X509_STORE_CTX_get_error(context)));
	X509_STORE_CTX_free(context);
	X509_STORE_free(store);
	return error;
}

static bool end_with_authority(X509 *certificate, const X509 *authority)
{
	const ASN1_TIME *end = X509_get0_notAfter(authority);

	return ASN1_TIME_compare(X509_get0_notAfter(certificate), end) <= 0 ||
	       X509_set1_notAfter(certificate, end);
}

int certificate_for_host(struct identity *identity, const char *host,
			 const struct identity *authority, struct error_text *error_text)
{
	AUTO_FREE char *name = must_format("%s:%s", is_address(host) ? "IP" : "DNS", host);

	if (draft(identity, host, HOST_DAYS) &&
	    end_with_authority(identity->certificate, authority->certificate) &&
	    extend(identity->certificate, NULL, NID_basic_constraints, "critical,CA:FALSE") &&
	    extend(identity->certificate, NULL, NID_key_usage, "critical,digitalSignature") &&
	    extend(identity->certificate, NULL, NID_ext_key_usage, "serverAuth,clientAuth") &&
	    extend(identity->certificate, NULL, NID_subject_alt_name, name) &&
	    sign(identity->certificate, authority))
		return check_acceptable(identity->certificate, authority->certificate, error_text);
	return library_error(error_text);
}
