/* Sets up OpenSSL from the files in tls_dir, and checks certificates. */
#include "peerd/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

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

static int load_files(const char *directory, struct credentials *credentials,
		      struct error_text *error_text)
{
	AUTO_FREE char *authority = must_format("%s/ca.pem", directory);
	AUTO_FREE char *certificate = must_format("%s/cert.pem", directory);
	AUTO_FREE char *key = must_format("%s/key.pem", directory);
	SSL_CTX *context = credentials->context;
	EVP_MD_CTX *hash;
	struct tm expiry;

	if (!SSL_CTX_load_verify_file(context, authority))
		return refuse(authority, error_text);
	if (!SSL_CTX_use_certificate_chain_file(context, certificate))
		return refuse(certificate, error_text);
	if (!SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) ||
	    !SSL_CTX_check_private_key(context))
		return refuse(key, error_text);
	if (ASN1_TIME_to_tm(X509_get0_notAfter(SSL_CTX_get0_certificate(context)), &expiry))
		credentials->expiry = timegm(&expiry);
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

int credentials_load(const char *directory, struct credentials *credentials,
		     struct error_text *error_text)
{
	SSL_CTX *context = SSL_CTX_new(TLS_method());
	int error;

	*credentials = (struct credentials){ .context = context };
	if (!context)
		return error_text_set(error_text, -ENOMEM, "cannot set up TLS");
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
	error = load_files(directory, credentials, error_text);
	if (error)
		credentials_free(credentials);
	return error;
}

void credentials_free(struct credentials *credentials)
{
	SSL_CTX_free(credentials->context);
	*credentials = (struct credentials){ 0 };
}

bool certificate_is_for(X509 *certificate, const char *host)
{
	const int malformed = -2;
	int by_address = X509_check_ip_asc(certificate, host, 0);

	return (by_address == malformed ? X509_check_host(certificate, host, 0, 0, NULL)
					: by_address) == 1;
}

bool certificate_has_expired(const X509 *certificate)
{
	return X509_cmp_current_time(X509_get0_notAfter(certificate)) < 0;
}
