/* `pki`: keeps the cluster's CA in a directory, and makes a tls_dir in it for each host. */
#include <fcntl.h>
#include <openssl/pem.h>
#include <string.h>
#include <sys/file.h>

#include "vmcachectl/certificate.h"
#include "vmcachectl/ctl.h"

#define AUTHORITY_FILE "ca.pem"
#define AUTHORITY_KEY_FILE "ca-key.pem"

struct authority {
	struct identity identity;
	BIO *trusted; /* the certificates of ca.pem, without any key that it may also hold */
};

static void authority_free(struct authority *authority)
{
	identity_free(&authority->identity);
	BIO_free(authority->trusted);
}

static void release_text(BIO **text)
{
	BIO_free(*text);
}
#define AUTO_TEXT CLEANUP(release_text)

static bool is_absent(const char *path)
{
	struct stat status;

	return lstat(path, &status) < 0 && errno == ENOENT;
}

static int file_error(struct error_text *error_text, const char *path, int error)
{
	return error_text_set(error_text, error, "%s: %s", path, strerror(-error));
}

static int write_synced(int fd, BIO *text)
{
	char *bytes;

	for (long left = BIO_get_mem_data(text, &bytes); left > 0;) {
		ssize_t written = write(fd, bytes, left);

		if (written < 0)
			return -errno;
		bytes += written;
		left -= written;
	}
	return checked(fsync(fd));
}

/* Replaces a file atomically. Its permissions are never wider than `mode`, even briefly. */
static int save(const char *path, BIO *text, mode_t mode, struct error_text *error_text)
{
	AUTO_FREE char *temporary = must_format("%s.XXXXXX", path);
	AUTO_CLOSE int fd = checked(mkostemp(temporary, O_CLOEXEC));
	int error;

	if (fd < 0)
		return file_error(error_text, path, fd);
	error = checked(fchmod(fd, mode)) ?: write_synced(fd, text);
	error = error ?: checked(rename(temporary, path));
	if (!error)
		return 0;
	unlink(temporary);
	return file_error(error_text, path, error);
}

static int save_key(const char *path, const EVP_PKEY *key, struct error_text *error_text)
{
	AUTO_TEXT BIO *text = BIO_new(BIO_s_secmem());

	if (!text || !PEM_write_bio_PrivateKey(text, key, NULL, NULL, 0, NULL, NULL))
		return file_error(error_text, path, -ENOMEM);
	return save(path, text, 0600, error_text);
}

static int save_certificate(const char *path, const X509 *certificate,
			    struct error_text *error_text)
{
	AUTO_TEXT BIO *text = BIO_new(BIO_s_mem());

	if (!text || !PEM_write_bio_X509(text, certificate))
		return file_error(error_text, path, -ENOMEM);
	return save(path, text, 0644, error_text);
}

/* OpenSSL asks on the terminal for the passphrase of a key that has one. */
static int load_key(const char *path, EVP_PKEY **key, struct error_text *error_text)
{
	FILE *file = fopen(path, "re");

	if (!file)
		return file_error(error_text, path, -errno);
	*key = PEM_read_PrivateKey(file, NULL, NULL, NULL);
	fclose(file);
	return *key ? 0
		    : error_text_set(error_text, -EINVAL, "%s: no usable private key in PEM form",
				     path);
}

/* The file may hold a chain, or several authorities. The one that signs is the key's. */
static int load_certificates(const char *path, struct authority *authority,
			     struct error_text *error_text)
{
	struct identity *identity = &authority->identity;
	FILE *file = fopen(path, "re");
	bool copied = true;

	if (!file)
		return file_error(error_text, path, -errno);
	authority->trusted = BIO_new(BIO_s_mem());
	for (X509 *next; (next = PEM_read_X509(file, NULL, NULL, NULL));) {
		copied = copied && authority->trusted &&
			 PEM_write_bio_X509(authority->trusted, next);
		if (!identity->certificate && X509_check_private_key(next, identity->key))
			identity->certificate = next;
		else
			X509_free(next);
	}
	fclose(file);
	if (!identity->certificate)
		return error_text_set(error_text, -EINVAL,
				      "%s: no certificate in it belongs to " AUTHORITY_KEY_FILE,
				      path);
	return copied ? 0 : file_error(error_text, path, -ENOMEM);
}

static int make_authority(const char *path, const char *key_path, struct error_text *error_text)
{
	CLEANUP(identity_free) struct identity identity = { 0 };
	int error = certificate_for_authority(&identity, error_text);

	error = error ?: save_key(key_path, identity.key, error_text);
	if (error)
		return error;
	error = save_certificate(path, identity.certificate, error_text);
	if (error)
		unlink(key_path);
	else
		printf("%s: a new CA; keep %s off the hosts\n", path, key_path);
	return error;
}

/*
 * Loads the CA, or makes one if there is none. A certificate without its key, or the reverse, is an
 * error: the other file may be kept offline, and hosts may depend on this CA.
 */
static int open_authority(const char *directory, struct authority *authority,
			  struct error_text *error_text)
{
	AUTO_FREE char *path = must_format("%s/" AUTHORITY_FILE, directory);
	AUTO_FREE char *key_path = must_format("%s/" AUTHORITY_KEY_FILE, directory);
	int error = 0;

	if (is_absent(path) != is_absent(key_path))
		return error_text_set(
			error_text, -ENOENT,
			"%s is missing; put it back, or use another directory for a new CA",
			is_absent(path) ? path : key_path);
	if (is_absent(path))
		error = make_authority(path, key_path, error_text);
	error = error ?: load_key(key_path, &authority->identity.key, error_text);
	return error ?: load_certificates(path, authority, error_text);
}

/*
 * Makes or renews a host's tls_dir. A renewal keeps the key, so that key and certificate match
 * wherever it is interrupted.
 */
static int issue(const char *parent, const char *host, const struct authority *authority,
		 struct error_text *error_text)
{
	AUTO_FREE char *directory = must_format("%s/%s", parent, host);
	AUTO_FREE char *trusted_path = must_format("%s/" AUTHORITY_FILE, directory);
	AUTO_FREE char *path = must_format("%s/cert.pem", directory);
	AUTO_FREE char *key_path = must_format("%s/key.pem", directory);
	CLEANUP(identity_free) struct identity identity = { 0 };
	bool is_new = is_absent(key_path);
	int error = is_new ? 0 : load_key(key_path, &identity.key, error_text);
	struct error_text cause;
	struct tm end;

	if (error)
		return error;
	error = certificate_for_host(&identity, host, &authority->identity, &cause);
	if (error)
		return error_text_set(error_text, error, "%s: %s", host, cause.text);
	if (mkdir(directory, 0755) < 0 && errno != EEXIST)
		return file_error(error_text, directory, -errno);
	if (is_new)
		error = save_key(key_path, identity.key, error_text);
	error = error ?: save(trusted_path, authority->trusted, 0644, error_text);
	error = error ?: save_certificate(path, identity.certificate, error_text);
	if (!error && ASN1_TIME_to_tm(X509_get0_notAfter(identity.certificate), &end))
		printf("%s: %s, valid until %d-%02d-%02d\n", directory, is_new ? "made" : "renewed",
		       1900 + end.tm_year, 1 + end.tm_mon, end.tm_mday);
	return error;
}

static int fill_directory(const char *directory, char **hosts, int count,
			  struct error_text *error_text)
{
	CLEANUP(authority_free) struct authority authority = { 0 };
	int error = make_directories(directory, 0755);
	AUTO_CLOSE int fd = error ?: checked(open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC));

	if (fd < 0)
		return file_error(error_text, directory, fd);
	/* Two runs must not each make a CA. Some network filesystems cannot lock a directory. */
	flock(fd, LOCK_EX);
	error = open_authority(directory, &authority, error_text);
	for (int i = 0; !error && i < count; i++)
		error = issue(directory, hosts[i], &authority, error_text);
	return error;
}

int run_pki(const struct invocation *invocation)
{
	struct error_text error_text;

	for (int i = 1; i < invocation->argc; i++) {
		const char *host = invocation->argv[i];

		if (!host_is_valid(host) || !strcmp(host, AUTHORITY_FILE) ||
		    !strcmp(host, AUTHORITY_KEY_FILE)) {
			log_error("%s: not a host; give a DNS name or an address, without a port",
				  host);
			return EXIT_USAGE;
		}
	}
	if (!fill_directory(invocation->argv[0], invocation->argv + 1, invocation->argc - 1,
			    &error_text))
		return EXIT_SUCCESS;
	log_error("%s", error_text.text);
	return EXIT_FAILURE;
}
