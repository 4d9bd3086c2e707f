/* Sets up OpenSSL from the files in tls_dir, and checks certificates. */
#include "peerd/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <strings.h>

static int refuse(const char *path, struct error_text *error_text)
{
	const char *cause = access(path, R_OK) < 0 ? strerror(errno)
						   : ERR_reason_error_string(ERR_peek_error());

	ERR_clear_error();
	return error_text_set(error_text, -EINVAL, "%s: %s; `vmcachectl pki` makes a tls_dir", path,
			      cause ?: "not usable");
}

static void add_file(EVP_MD_CTX *hash, const char *path)
{
	FILE *file = fopen(path, "re");
	char bytes[4096];

	if (!file)
		return;
	for (size_t length; (length = fread(bytes, 1, sizeof(bytes), file));)
		EVP_DigestUpdate(hash, bytes, length);
	fclose(file);
}

/* Adds the file's certificates and revocation lists to those stacks that are not NULL. */
static int read_objects(const char *path, STACK_OF(X509) * certificates, STACK_OF(X509_CRL) * lists)
{
	BIO *file = BIO_new_file(path, "r");
	STACK_OF(X509_INFO) *objects = file ? PEM_X509_INFO_read_bio(file, NULL, NULL, "") : NULL;
	int count = 0;

	for (int i = 0; i < sk_X509_INFO_num(objects); i++) {
		X509_INFO *object = sk_X509_INFO_value(objects, i);

		if (certificates && object->x509)
			count += X509_add_cert(certificates, object->x509, X509_ADD_FLAG_UP_REF);
		if (lists && object->crl && sk_X509_CRL_push(lists, object->crl))
			count += X509_CRL_up_ref(object->crl);
	}
	sk_X509_INFO_pop_free(objects, X509_INFO_free);
	BIO_free(file);
	ERR_clear_error();
	return count;
}

/*
 * CAs publish their lists in DER, which has the tag of an object identifier where PEM has only
 * text. A file that has any DER must consist of it, so that no list is passed over.
 */
static bool read_lists(const char *path, STACK_OF(X509_CRL) * lists)
{
	FILE *file = fopen(path, "re");
	bool is_der = false, is_whole = true;
	int byte;

	if (!file)
		return false;
	while (!is_der && (byte = getc(file)) != EOF)
		is_der = byte == V_ASN1_OBJECT;
	fseek(file, 0, SEEK_SET);
	while (is_der && is_whole && (byte = getc(file)) != EOF) {
		X509_CRL *list = ungetc(byte, file) == EOF ? NULL : d2i_X509_CRL_fp(file, NULL);

		is_whole = list && sk_X509_CRL_push(lists, list);
	}
	fclose(file);
	ERR_clear_error();
	return is_der ? is_whole : read_objects(path, NULL, lists);
}

static const char *cause_or(const char *path, const char *otherwise)
{
	return access(path, R_OK) < 0 ? strerror(errno) : otherwise;
}

/* A list that cannot be read is an error, since going on without it would let revoked hosts in. */
static int load_restrictions(const char *directory, const char *issuer_path,
			     struct credentials *credentials, struct error_text *error_text)
{
	AUTO_FREE char *path = must_format("%s/crl.pem", directory);
	struct stat status;

	if ((!lstat(path, &status) || errno != ENOENT) &&
	    !read_lists(path, credentials->revocations))
		return error_text_set(
			error_text, -EINVAL, "%s: %s", path,
			cause_or(
				path,
				"no usable revocation list, or not all in PEM or all in DER form"));
	if (*issuer_path && !read_objects(issuer_path, credentials->issuers, NULL))
		return error_text_set(error_text, -EINVAL, "tls_issuer=%s: %s", issuer_path,
				      cause_or(issuer_path, "no usable certificate in PEM form"));
	return 0;
}

static int load_files(const char *directory, const char *issuer_path,
		      struct credentials *credentials, struct error_text *error_text)
{
	AUTO_FREE char *authority = must_format("%s/ca.pem", directory);
	AUTO_FREE char *certificate = must_format("%s/cert.pem", directory);
	AUTO_FREE char *key = must_format("%s/key.pem", directory);
	SSL_CTX *context = credentials->context;
	EVP_MD_CTX *hash;

	if (!SSL_CTX_load_verify_file(context, authority) ||
	    !read_objects(authority, credentials->authorities, credentials->revocations))
		return refuse(authority, error_text);
	if (!SSL_CTX_use_certificate_chain_file(context, certificate))
		return refuse(certificate, error_text);
	if (!SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) ||
	    !SSL_CTX_check_private_key(context))
		return refuse(key, error_text);
	if (load_restrictions(directory, issuer_path, credentials, error_text))
		return -EINVAL;
	credentials_examine(credentials, key);
	if (credentials->expiry < time(NULL))
		log_warning("%s has expired, and peers will refuse it; renew it and send SIGHUP",
			    certificate);
	hash = EVP_MD_CTX_new();
	EVP_DigestInit(hash, EVP_sha256());
	add_file(hash, authority);
	add_file(hash, certificate);
	EVP_DigestFinal(hash, credentials->files.bytes, NULL);
	EVP_MD_CTX_free(hash);
	return 0;
}

static bool is_revoked(const struct credentials *credentials, X509 *certificate)
{
	for (int i = 0; i < sk_X509_CRL_num(credentials->revocations); i++)
		if (X509_CRL_get0_by_cert(sk_X509_CRL_value(credentials->revocations, i), NULL,
					  certificate) == 1)
			return true;
	return false;
}

/*
 * OpenSSL's own check of revocations refuses every peer once a list has expired, or if one CA of
 * the chain has none. The lists are as trusted as ca.pem beside them, and can only keep hosts out,
 * so they are simply looked up.
 */
int credentials_judge(const struct credentials *credentials, STACK_OF(X509) * chain)
{
	X509 *issuer = sk_X509_value(chain, 1);

	for (int i = 0; i < sk_X509_num(chain); i++)
		if (is_revoked(credentials, sk_X509_value(chain, i)))
			return X509_V_ERR_CERT_REVOKED;
	/* Keys are compared, so that a pin outlasts a renewal of the issuer's certificate. */
	for (int i = 0; issuer && i < sk_X509_num(credentials->issuers); i++)
		if (EVP_PKEY_eq(X509_get0_pubkey(sk_X509_value(credentials->issuers, i)),
				X509_get0_pubkey(issuer)) == 1)
			return X509_V_OK;
	ERR_clear_error();
	return sk_X509_num(credentials->issuers) > 0 ? X509_V_ERR_CERT_REJECTED : X509_V_OK;
}

const char *verdict_text(long verdict)
{
	if (verdict == X509_V_ERR_CERT_REJECTED)
		return "its issuer is not in tls_issuer";
	if (verdict == X509_V_ERR_INVALID_PURPOSE)
		return "it or its CA does not allow both serverAuth and clientAuth, though every "
		       "host is both server and client";
	return X509_verify_cert_error_string(verdict);
}

static int verify_peer(X509_STORE_CTX *check, void *unused)
{
	SSL *tls = X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx());
	int verdict;

	(void)unused;
	if (X509_verify_cert(check) != 1)
		return 0;
	verdict = credentials_judge(SSL_get_app_data(tls), X509_STORE_CTX_get0_chain(check));
	X509_STORE_CTX_set_error(check, verdict);
	return verdict == X509_V_OK;
}

int credentials_load(const char *directory, const char *issuer_path,
		     struct credentials *credentials, struct error_text *error_text)
{
	SSL_CTX *context = SSL_CTX_new(TLS_method());
	int error;

	*credentials = (struct credentials){ .context = context,
					     .authorities = sk_X509_new_null(),
					     .issuers = sk_X509_new_null(),
					     .revocations = sk_X509_CRL_new_null() };
	if (!context || !credentials->authorities || !credentials->issuers ||
	    !credentials->revocations) {
		credentials_free(credentials);
		return error_text_set(error_text, -ENOMEM, "cannot set up TLS");
	}
	SSL_CTX_set_cert_verify_callback(context, verify_peer, NULL);
	SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
	SSL_CTX_set_ciphersuites(
		context,
		"TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384");
	SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
	/* The cluster's CA may be an intermediate of a larger one, which is then not trusted. */
	X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
	/* Frames carry their length, so truncation is noticed without TLS's closing alert. */
	SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF | SSL_OP_NO_TICKET);
	SSL_CTX_set_num_tickets(context, 0);
	SSL_CTX_set_read_ahead(context, 1);
	SSL_CTX_set_default_read_buffer_len(context, 68 * KIB);
	/* An empty passphrase, so that an encrypted key is an error and not a prompt. */
	SSL_CTX_set_default_passwd_cb_userdata(context, "");
	error = load_files(directory, issuer_path, credentials, error_text);
	if (error)
		credentials_free(credentials);
	return error;
}

void credentials_free(struct credentials *credentials)
{
	SSL_CTX_free(credentials->context);
	sk_X509_pop_free(credentials->authorities, X509_free);
	sk_X509_pop_free(credentials->issuers, X509_free);
	sk_X509_CRL_pop_free(credentials->revocations, X509_CRL_free);
	*credentials = (struct credentials){ 0 };
}

X509 *credentials_certificate(const struct credentials *credentials)
{
	return credentials->context ? SSL_CTX_get0_certificate(credentials->context) : NULL;
}

SSL *credentials_open(const struct credentials *credentials)
{
	SSL *tls = SSL_new(credentials->context);

	if (tls)
		SSL_set_app_data(tls, (void *)credentials);
	return tls;
}

static bool matches(X509 *certificate, const char *host, unsigned int flags)
{
	const int malformed = -2;
	int by_address = X509_check_ip_asc(certificate, host, 0);

	return (by_address == malformed ? X509_check_host(certificate, host, 0, flags, NULL)
					: by_address) == 1;
}

bool certificate_is_for(X509 *certificate, const char *host)
{
	return matches(certificate, host, 0);
}

bool certificate_names(X509 *certificate, const char *host)
{
	return matches(certificate, host,
		       X509_CHECK_FLAG_NO_WILDCARDS | X509_CHECK_FLAG_NEVER_CHECK_SUBJECT);
}

bool certificate_has_common_name(const X509 *certificate, const char *host)
{
	char name[ub_common_name + 1];

	return X509_NAME_get_text_by_NID(X509_get_subject_name(certificate), NID_commonName, name,
					 sizeof(name)) > 0 &&
	       !strncasecmp(name, host, ub_common_name);
}

bool certificate_has_alternative_name(const X509 *certificate)
{
	GENERAL_NAMES *names = X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL);
	bool found = false;

	for (int i = 0; i < sk_GENERAL_NAME_num(names); i++)
		found |= sk_GENERAL_NAME_value(names, i)->type == GEN_DNS ||
			 sk_GENERAL_NAME_value(names, i)->type == GEN_IPADD;
	GENERAL_NAMES_free(names);
	return found;
}

bool certificate_has_expired(const X509 *certificate)
{
	return X509_cmp_current_time(X509_get0_notAfter(certificate)) < 0;
}
