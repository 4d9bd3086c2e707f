/* Reads and writes the files of `pki`. */
#include "vmcachectl/pki_files.h"

#include <fcntl.h>
#include <libgen.h>
#include <string.h>

static void release_text(BIO **text)
{
	BIO_free(*text);
}
#define AUTO_TEXT CLEANUP(release_text)

bool is_absent(const char *path)
{
	struct stat status;

	return lstat(path, &status) < 0 && errno == ENOENT;
}

int file_error(struct error_text *error_text, const char *path, int error)
{
	return error_text_set(error_text, error, "%s: %s", path, strerror(-error));
}

int load_objects(const char *path, pem_objects **objects, struct error_text *error_text)
{
	FILE *file;

	if (is_absent(path)) {
		*objects = sk_X509_INFO_new_null();
		return *objects ? 0 : file_error(error_text, path, -ENOMEM);
	}
	file = fopen(path, "re");
	if (!file)
		return file_error(error_text, path, -errno);
	*objects = PEM_X509_INFO_read(file, NULL, NULL, NULL);
	fclose(file);
	return sk_X509_INFO_num(*objects) > 0
		       ? 0
		       : error_text_set(error_text, -EINVAL, "%s: damaged, or not in PEM form",
					path);
}

int load_key(const char *path, EVP_PKEY **key, struct error_text *error_text)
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

void objects_add(pem_objects *objects, X509 *certificate, X509_CRL *list)
{
	X509_INFO *object = X509_INFO_new();

	if (!object || !sk_X509_INFO_push(objects, object) ||
	    !(certificate ? X509_up_ref(certificate) : X509_CRL_up_ref(list)))
		abort();
	object->x509 = certificate;
	object->crl = list;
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

/*
 * A host's directory may have been given to peerd's user, who must be able to read what root puts
 * there. So a file gets the owner of the one that it replaces, or else that of the certificate
 * beside it or of the directory. The CA's key is given to nobody.
 */
static int keep_owner(int fd, const char *path)
{
	AUTO_FREE char *copy = must_format("%s", path);
	const char *directory = dirname(copy);
	AUTO_FREE char *certificate = must_format("%s/" CERTIFICATE_FILE, directory);
	struct stat model;

	if (geteuid() || !strcmp(strrchr(path, '/') + 1, AUTHORITY_KEY_FILE) ||
	    (lstat(path, &model) < 0 && (lstat(certificate, &model) < 0 || !model.st_uid) &&
	     stat(directory, &model) < 0))
		return 0;
	return model.st_uid || model.st_gid ? checked(fchown(fd, model.st_uid, model.st_gid)) : 0;
}

/* The file's permissions are never wider than `mode`, even briefly. */
static int save(const char *path, BIO *text, mode_t mode, struct error_text *error_text)
{
	AUTO_FREE char *temporary = must_format("%s.XXXXXX", path);
	AUTO_CLOSE int fd = checked(mkostemp(temporary, O_CLOEXEC));
	int error;

	if (fd < 0)
		return file_error(error_text, path, fd);
	error = keep_owner(fd, path) ?: checked(fchmod(fd, mode)) ?: write_synced(fd, text);
	error = error ?: checked(rename(temporary, path));
	if (!error)
		return 0;
	unlink(temporary);
	return file_error(error_text, path, error);
}

int save_objects(const char *path, const pem_objects *objects, struct error_text *error_text)
{
	AUTO_TEXT BIO *text = BIO_new(BIO_s_mem());
	bool written = text;

	for (int i = 0; written && i < sk_X509_INFO_num(objects); i++) {
		const X509_INFO *object = sk_X509_INFO_value(objects, i);

		written = (!object->x509 || PEM_write_bio_X509(text, object->x509)) &&
			  (!object->crl || PEM_write_bio_X509_CRL(text, object->crl));
	}
	return written ? save(path, text, 0644, error_text) : file_error(error_text, path, -ENOMEM);
}

int save_certificate(const char *path, X509 *certificate, struct error_text *error_text)
{
	AUTO_OBJECTS pem_objects *objects = sk_X509_INFO_new_null();

	objects_add(objects, certificate, NULL);
	return save_objects(path, objects, error_text);
}

int save_key(const char *path, const EVP_PKEY *key, struct error_text *error_text)
{
	AUTO_TEXT BIO *text = BIO_new(BIO_s_secmem());
	struct stat old;
	/* Root may keep a host's key, and let peerd read it through its group. */
	bool group_reads =
		!geteuid() && !lstat(path, &old) && S_ISREG(old.st_mode) && old.st_mode & S_IRGRP;

	if (!text || !PEM_write_bio_PrivateKey(text, key, NULL, NULL, 0, NULL, NULL))
		return file_error(error_text, path, -ENOMEM);
	return save(path, text, group_reads ? 0640 : 0600, error_text);
}
