/*
 * `pki`: keeps the cluster's CA in a directory, makes a tls_dir in it for each host, and revokes
 * hosts.
 *
 * A renewal does not end the certificate that it replaces. So every certificate is also recorded in
 * ISSUED_FILE, and revoking a host revokes all that it has ever had.
 */
#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>

#include "vmcachectl/certificate.h"
#include "vmcachectl/ctl.h"
#include "vmcachectl/pki_files.h"

struct authority {
	const char *directory;
	struct identity identity;
	pem_objects *trusted, *issued, *revocations; /* the contents of its three files */
};

static void authority_free(struct authority *authority)
{
	identity_free(&authority->identity);
	objects_release(&authority->trusted);
	objects_release(&authority->issued);
	objects_release(&authority->revocations);
}

/* A path below the CA's directory; `host` is NULL for the CA's own files. */
struct path {
	char text[PATH_MAX];
};

static struct path path_of(const struct authority *authority, const char *host, const char *name)
{
	struct path path;

	snprintf(path.text, sizeof(path.text), "%s/%s%s%s", authority->directory, host ?: "",
		 host && *name ? "/" : "", name);
	return path;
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

/* ca.pem may hold a chain, or several authorities. The one that signs is the key's. */
static int find_signer(struct authority *authority, const char *path, struct error_text *error_text)
{
	for (int i = 0; i < sk_X509_INFO_num(authority->trusted); i++) {
		X509 *next = sk_X509_INFO_value(authority->trusted, i)->x509;

		if (next && X509_check_private_key(next, authority->identity.key) &&
		    X509_up_ref(next)) {
			authority->identity.certificate = next;
			return 0;
		}
	}
	return error_text_set(error_text, -EINVAL,
			      "%s: no certificate in it belongs to " AUTHORITY_KEY_FILE, path);
}

/*
 * Loads the CA, or with `create` makes one if there is none. A certificate without its key, or the
 * reverse, is an error: the other file may be kept offline, and hosts may depend on this CA.
 */
static int open_authority(struct authority *authority, bool create, struct error_text *error_text)
{
	struct path path = path_of(authority, NULL, AUTHORITY_FILE);
	struct path key_path = path_of(authority, NULL, AUTHORITY_KEY_FILE);
	int error = 0;

	if (is_absent(path.text) != is_absent(key_path.text))
		return error_text_set(
			error_text, -ENOENT,
			"%s is missing; put it back, or use another directory for a new CA",
			is_absent(path.text) ? path.text : key_path.text);
	if (is_absent(path.text) && create)
		error = make_authority(path.text, key_path.text, error_text);
	error = error ?: load_key(key_path.text, &authority->identity.key, error_text);
	error = error ?: load_objects(path.text, &authority->trusted, error_text);
	error = error ?: find_signer(authority, path.text, error_text);
	if (!error)
		error = load_objects(path_of(authority, NULL, ISSUED_FILE).text, &authority->issued,
				     error_text);
	return error
		       ?: load_objects(path_of(authority, NULL, REVOCATIONS_FILE).text,
				       &authority->revocations, error_text);
}

/* Records a certificate in memory, unless it is there already. */
static void record(struct authority *authority, X509 *certificate)
{
	for (int i = 0; i < sk_X509_INFO_num(authority->issued); i++) {
		X509 *other = sk_X509_INFO_value(authority->issued, i)->x509;

		if (other && !X509_cmp(other, certificate))
			return;
	}
	objects_add(authority->issued, certificate, NULL);
}

/*
 * Records the certificate in a host's directory, since the first release kept no record. That
 * directory may belong to peerd's user, so nothing in it is believed without the CA's signature.
 */
static void record_current(struct authority *authority, const char *host)
{
	struct path path = path_of(authority, host, CERTIFICATE_FILE);
	AUTO_OBJECTS pem_objects *objects = NULL;
	struct error_text ignored;
	struct stat status;
	X509 *found;

	if (!stat(path.text, &status) && S_ISREG(status.st_mode) &&
	    !load_objects(path.text, &objects, &ignored) &&
	    (found = sk_X509_INFO_value(objects, 0)->x509) &&
	    X509_verify(found, authority->identity.key) == 1)
		record(authority, found);
}

/* Returns the host's newest certificate, or NULL. */
static X509 *current_certificate(struct authority *authority, const char *host)
{
	record_current(authority, host);
	for (int i = sk_X509_INFO_num(authority->issued) - 1; i >= 0; i--) {
		X509 *issued = sk_X509_INFO_value(authority->issued, i)->x509;

		if (issued && certificate_was_made_for(issued, host))
			return issued;
	}
	return NULL;
}

static bool is_revoked(const struct authority *authority, X509 *certificate)
{
	for (int i = 0; i < sk_X509_INFO_num(authority->revocations); i++) {
		X509_CRL *list = sk_X509_INFO_value(authority->revocations, i)->crl;

		if (list && X509_CRL_get0_by_cert(list, NULL, certificate) == 1)
			return true;
	}
	return false;
}

static bool has_revoked_key(const struct authority *authority, const EVP_PKEY *key)
{
	for (int i = 0; i < sk_X509_INFO_num(authority->issued); i++) {
		X509 *issued = sk_X509_INFO_value(authority->issued, i)->x509;

		if (issued && is_revoked(authority, issued) &&
		    EVP_PKEY_eq(X509_get0_pubkey(issued), key) == 1)
			return true;
	}
	return false;
}

static int save_revocations(const struct authority *authority, const char *host,
			    struct error_text *error_text)
{
	if (!sk_X509_INFO_num(authority->revocations))
		return 0;
	return save_objects(path_of(authority, host, REVOCATIONS_FILE).text, authority->revocations,
			    error_text);
}

static int save_host(struct authority *authority, const char *host, const struct identity *identity,
		     bool has_new_key, struct error_text *error_text)
{
	struct path directory = path_of(authority, host, "");
	int error;

	record(authority, identity->certificate);
	error = save_objects(path_of(authority, NULL, ISSUED_FILE).text, authority->issued,
			     error_text);
	if (!error && mkdir(directory.text, 0755) < 0 && errno != EEXIST)
		return file_error(error_text, directory.text, -errno);
	if (!error && has_new_key)
		error = save_key(path_of(authority, host, "key.pem").text, identity->key,
				 error_text);
	if (!error)
		error = save_objects(path_of(authority, host, AUTHORITY_FILE).text,
				     authority->trusted, error_text);
	error = error ?: save_revocations(authority, host, error_text);
	return error
		       ?: save_certificate(path_of(authority, host, CERTIFICATE_FILE).text,
					   identity->certificate, error_text);
}

/*
 * Makes or renews a host's tls_dir, which is named after the first of its names. A renewal keeps
 * the key, so that key and certificate match wherever it is interrupted. A revoked key may be in
 * other hands, and is replaced.
 */
static int issue(struct authority *authority, const char *names, struct error_text *error_text)
{
	AUTO_FREE char *host = must_format("%.*s", (int)strcspn(names, ","), names);
	struct path key_path = path_of(authority, host, "key.pem");
	X509 *current = current_certificate(authority, host);
	CLEANUP(identity_free) struct identity identity = { 0 };
	int error =
		is_absent(key_path.text) ? 0 : load_key(key_path.text, &identity.key, error_text);
	struct error_text cause;
	bool has_new_key;
	struct tm end;

	if (error)
		return error;
	if (identity.key && has_revoked_key(authority, identity.key)) {
		EVP_PKEY_free(identity.key);
		identity.key = NULL;
	}
	has_new_key = !identity.key;
	error = certificate_for_host(&identity, names, current, &authority->identity, &cause);
	if (error)
		return error_text_set(error_text, error, "%s: %s", host, cause.text);
	error = save_host(authority, host, &identity, has_new_key, error_text);
	if (!error && ASN1_TIME_to_tm(X509_get0_notAfter(identity.certificate), &end))
		printf("%s: %s, valid until %d-%02d-%02d\n", path_of(authority, host, "").text,
		       !has_new_key ? "renewed"
		       : current    ? "made with a new key"
				    : "made",
		       1900 + end.tm_year, 1 + end.tm_mon, end.tm_mday);
	return error;
}

/* Returns the entry with the CA's own list, which it adds if there is none yet. */
static X509_INFO *own_list(struct authority *authority)
{
	X509_CRL *empty;

	for (int i = 0; i < sk_X509_INFO_num(authority->revocations); i++) {
		X509_INFO *object = sk_X509_INFO_value(authority->revocations, i);

		if (object->crl && X509_CRL_verify(object->crl, authority->identity.key) == 1)
			return object;
	}
	empty = X509_CRL_new();
	objects_add(authority->revocations, NULL, empty);
	X509_CRL_free(empty);
	return sk_X509_INFO_value(authority->revocations,
				  sk_X509_INFO_num(authority->revocations) - 1);
}

/* A host that has been renamed has certificates under each of its first names. */
static int revoke_host(struct authority *authority, const char *names,
		       struct error_text *error_text)
{
	AUTO_FREE char *copy = must_format("%s", names);
	X509_INFO *list = own_list(authority);
	bool found = false;
	int error = 0;

	for (char *rest = copy, *host; (host = strsep(&rest, ","));) {
		record_current(authority, host);
		for (int i = 0; !error && i < sk_X509_INFO_num(authority->issued); i++) {
			X509 *issued = sk_X509_INFO_value(authority->issued, i)->x509;

			if (!issued || !certificate_was_made_for(issued, host) ||
			    X509_verify(issued, authority->identity.key) != 1)
				continue;
			found = true;
			error = certificate_revoke(&list->crl, issued, &authority->identity,
						   error_text);
		}
	}
	return found ? error
		     : error_text_set(error_text, -ENOENT,
				      "%s: the CA in %s has issued no certificate to it; give the "
				      "name of the host's directory there",
				      names, authority->directory);
}

/* One host's directory that cannot be written does not keep the list from the others. */
static int distribute_revocations(struct authority *authority, struct error_text *error_text)
{
	int error = save_objects(path_of(authority, NULL, ISSUED_FILE).text, authority->issued,
				 error_text)
			    ?: save_revocations(authority, NULL, error_text);
	DIR *listing = error ? NULL : opendir(authority->directory);

	if (!listing)
		return error ?: file_error(error_text, authority->directory, -errno);
	for (struct dirent *entry; (entry = readdir(listing));)
		if (host_is_valid(entry->d_name) &&
		    !access(path_of(authority, entry->d_name, CERTIFICATE_FILE).text, F_OK))
			error = save_revocations(authority, entry->d_name, error_text) ?: error;
	closedir(listing);
	if (!error)
		printf("revoked; copy %s to every host's tls_dir, and reload peerd there\n",
		       path_of(authority, "HOST", REVOCATIONS_FILE).text);
	return error;
}

static int work_in(const char *directory, bool revoke, char **hosts, int count,
		   struct error_text *error_text)
{
	CLEANUP(authority_free) struct authority authority = { .directory = directory };
	int error = revoke ? 0 : make_directories(directory, 0755);
	AUTO_CLOSE int fd = error ?: checked(open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC));

	if (fd < 0)
		return file_error(error_text, directory, fd);
	if (strlen(directory) > PATH_MAX - 2 * NAME_MAX)
		return file_error(error_text, directory, -ENAMETOOLONG);
	/* Two runs must not each make a CA. Some network filesystems cannot lock a directory. */
	flock(fd, LOCK_EX);
	error = open_authority(&authority, !revoke, error_text);
	for (int i = 0; !error && i < count; i++)
		error = (revoke ? revoke_host : issue)(&authority, hosts[i], error_text);
	return error || !revoke ? error : distribute_revocations(&authority, error_text);
}

static bool are_valid_names(const char *names)
{
	static const char *const taken[] = { AUTHORITY_FILE, AUTHORITY_KEY_FILE, REVOCATIONS_FILE,
					     ISSUED_FILE };
	AUTO_FREE char *first = must_format("%.*s", (int)strcspn(names, ","), names);
	AUTO_FREE char *copy = must_format("%s", names);

	for (char *rest = copy, *host; (host = strsep(&rest, ","));)
		if (!host_is_valid(host))
			return false;
	for (size_t i = 0; i < ARRAY_SIZE(taken); i++)
		if (!strcmp(first, taken[i]))
			return false;
	return true;
}

int run_pki(const struct invocation *invocation)
{
	bool revoke = invocation->options[OPTION_REVOKE];
	struct error_text error_text;

	for (int i = 1; i < invocation->argc; i++) {
		const char *names = invocation->argv[i];

		if (!are_valid_names(names)) {
			log_error(
				"%s: not a host; give DNS names or addresses, joined by commas and "
				"without a port",
				names);
			return EXIT_USAGE;
		}
	}
	if (!work_in(invocation->argv[0], revoke, invocation->argv + 1, invocation->argc - 1,
		     &error_text))
		return EXIT_SUCCESS;
	log_error("%s", error_text.text);
	return EXIT_FAILURE;
}
