/* Makes and signs the certificates of the cluster's CA and its hosts, and its revocation list. */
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
static int check_acceptable(X509 *certificate, X509 *authority, int purpose,
			    struct error_text *error_text)
{
	X509_STORE *store = X509_STORE_new();
	X509_STORE_CTX *context = X509_STORE_CTX_new();
	int error = 0;

	if (!store || !context || !X509_STORE_add_cert(store, authority) ||
	    !X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN) ||
	    !X509_STORE_CTX_init(context, store, certificate, NULL) ||
	    !X509_STORE_CTX_set_purpose(context, purpose))
		error = library_error(error_text);
	else if (X509_verify_cert(context) != 1)
		error = error_text_set(
			error_text, -EINVAL, "the CA cannot vouch for it: %s",
			X509_STORE_CTX_get_error(context) == X509_V_ERR_INVALID_PURPOSE
				? "it is no CA for both serverAuth and clientAuth"
				: X509_verify_cert_error_string(X509_STORE_CTX_get_error(context)));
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

static bool add_names(X509 *certificate, const char *names, const X509 *current)
{
	int index = current ? X509_get_ext_by_NID(current, NID_subject_alt_name, -1) : -1;
	AUTO_FREE char *copy = must_format("%s", names), *list = NULL;

	if (index >= 0 && !strchr(names, ','))
		return X509_add_ext(certificate, X509_get_ext(current, index), -1);
	for (char *rest = copy, *host; (host = strsep(&rest, ","));) {
		AUTO_FREE char *before = list;

		list = must_format("%s%s%s:%s", before ?: "", before ? "," : "",
				   is_address(host) ? "IP" : "DNS", host);
	}
	return extend(certificate, NULL, NID_subject_alt_name, list);
}

int certificate_for_host(struct identity *identity, const char *names, X509 *current,
			 const struct identity *authority, struct error_text *error_text)
{
	AUTO_FREE char *host = must_format("%.*s", (int)strcspn(names, ","), names);

	if (draft(identity, host, HOST_DAYS) &&
	    end_with_authority(identity->certificate, authority->certificate) &&
	    extend(identity->certificate, NULL, NID_basic_constraints, "critical,CA:FALSE") &&
	    extend(identity->certificate, NULL, NID_key_usage, "critical,digitalSignature") &&
	    extend(identity->certificate, NULL, NID_ext_key_usage, "serverAuth,clientAuth") &&
	    add_names(identity->certificate, names, current) &&
	    sign(identity->certificate, authority))
		return check_acceptable(identity->certificate, authority->certificate,
					X509_PURPOSE_SSL_SERVER, error_text)
			       ?: check_acceptable(identity->certificate, authority->certificate,
						   X509_PURPOSE_SSL_CLIENT, error_text);
	return library_error(error_text);
}

bool certificate_was_made_for(X509 *certificate, const char *host)
{
	char name[ub_common_name + 1];

	return X509_NAME_get_text_by_NID(X509_get_subject_name(certificate), NID_commonName, name,
					 sizeof(name)) > 0 &&
	       !strncmp(name, host, ub_common_name) &&
	       (is_address(host) ? X509_check_ip_asc(certificate, host, 0)
				 : X509_check_host(certificate, host, 0, 0, NULL)) == 1;
}

static bool add_entry(X509_CRL *list, const ASN1_INTEGER *serial, const ASN1_TIME *date)
{
	X509_REVOKED *entry = X509_REVOKED_new();

	if (entry && X509_REVOKED_set_serialNumber(entry, (ASN1_INTEGER *)serial) &&
	    X509_REVOKED_set_revocationDate(entry, (ASN1_TIME *)date) &&
	    X509_CRL_add0_revoked(list, entry))
		return true;
	X509_REVOKED_free(entry);
	return false;
}

static bool fill_list(X509_CRL *list, X509_CRL *old, const ASN1_INTEGER *serial,
		      const ASN1_TIME *now)
{
	STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(old);
	bool is_listed = false;

	for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
		const X509_REVOKED *entry = sk_X509_REVOKED_value(entries, i);

		is_listed |= !ASN1_INTEGER_cmp(X509_REVOKED_get0_serialNumber(entry), serial);
		if (!add_entry(list, X509_REVOKED_get0_serialNumber(entry),
			       X509_REVOKED_get0_revocationDate(entry)))
			return false;
	}
	return is_listed || add_entry(list, serial, now);
}

/* The list lasts as long as the CA, since nobody is there to publish a new one every month. */
static bool sign_list(X509_CRL *list, const struct identity *authority, const ASN1_TIME *now)
{
	ASN1_INTEGER *number = ASN1_INTEGER_new();
	X509_EXTENSION *key_identifier;
	X509V3_CTX context;
	bool done;

	X509V3_set_ctx(&context, authority->certificate, NULL, NULL, list, 0);
	key_identifier =
		X509V3_EXT_nconf_nid(NULL, &context, NID_authority_key_identifier, "keyid,issuer");
	/* Entries are only ever added, so their count can number the lists. */
	done = number && key_identifier && X509_CRL_set_version(list, X509_CRL_VERSION_2) &&
	       ASN1_INTEGER_set(number, sk_X509_REVOKED_num(X509_CRL_get_REVOKED(list))) &&
	       X509_CRL_add1_ext_i2d(list, NID_crl_number, number, 0, 0) &&
	       X509_CRL_add_ext(list, key_identifier, -1) &&
	       X509_CRL_set_issuer_name(list, X509_get_subject_name(authority->certificate)) &&
	       X509_CRL_set1_lastUpdate(list, now) &&
	       X509_CRL_set1_nextUpdate(list, X509_get0_notAfter(authority->certificate)) &&
	       X509_CRL_sort(list) && X509_CRL_sign(list, authority->key, NULL);
	X509_EXTENSION_free(key_identifier);
	ASN1_INTEGER_free(number);
	return done;
}

int certificate_revoke(X509_CRL **list, X509 *certificate, const struct identity *authority,
		       struct error_text *error_text)
{
	ASN1_TIME *now = X509_gmtime_adj(NULL, 0);
	X509_CRL *longer = X509_CRL_new();
	bool done = now && longer &&
		    fill_list(longer, *list, X509_get0_serialNumber(certificate), now) &&
		    sign_list(longer, authority, now);

	ASN1_TIME_free(now);
	X509_CRL_free(done ? *list : longer);
	if (done)
		*list = longer;
	return done ? 0 : library_error(error_text);
}
