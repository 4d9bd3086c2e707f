/*
 * System calls that shell tests have no command for. A failure prints the error's name.
 *
 *   handle PATH                prints a file handle for it
 *   open DIRECTORY HANDLE      prints the contents of that file, or the path of that directory
 *   tmpfile DIRECTORY [NAME]   writes standard input to an O_TMPFILE, and links it as NAME
 *   list DIRECTORY             prints each entry's name and d_ino
 *   ioctl PATH NUMBER          makes that ioctl with a zeroed argument
 *   quota DEVICE UID KIBIBYTES sets a user's hard limit
 */
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/quota.h>

#include "common/base/util.h"

static union {
	struct file_handle handle;
	char bytes[sizeof(struct file_handle) + MAX_HANDLE_SZ];
} stored = { .handle.handle_bytes = MAX_HANDLE_SZ };

static int must(int result)
{
	if (result >= 0)
		return result;
	puts(strerrorname_np(errno));
	exit(EXIT_FAILURE);
}

static void copy(int from, int to)
{
	char buffer[4096];

	for (int got; (got = must((int)read(from, buffer, sizeof(buffer))));)
		must((int)write(to, buffer, got));
}

static void print_handle(const char *path)
{
	must(name_to_handle_at(AT_FDCWD, path, &stored.handle, &(int){ 0 }, 0));
	for (size_t i = 0; i < sizeof(stored.handle) + stored.handle.handle_bytes; i++)
		printf("%02x", (unsigned char)stored.bytes[i]);
	putchar('\n');
}

static void open_handle(const char *directory, const char *hex)
{
	char path[PATH_MAX] = "";
	struct stat status;
	int fd;

	for (size_t i = 0; i < MIN(strlen(hex) / 2, sizeof(stored)); i++)
		stored.bytes[i] =
			(char)strtoul((char[]){ hex[2 * i], hex[2 * i + 1], 0 }, NULL, 16);
	fd = must(open_by_handle_at(must(open(directory, O_RDONLY)), &stored.handle, O_RDONLY));
	must(fstat(fd, &status));
	if (!S_ISDIR(status.st_mode))
		return copy(fd, STDOUT_FILENO);
	must((int)readlink(fd_path(fd).text, path, sizeof(path) - 1));
	puts(path);
}

static void make_tmpfile(const char *path, const char *name)
{
	int directory = must(open(path, O_PATH));
	int fd = must(openat(directory, ".", O_TMPFILE | O_RDWR, 0666));

	copy(STDIN_FILENO, fd);
	if (name)
		must(linkat(AT_FDCWD, fd_path(fd).text, directory, name, AT_SYMLINK_FOLLOW));
}

static void list(const char *path)
{
	DIR *directory = opendir(path);

	if (!directory)
		err(1, "%s", path);
	for (const struct dirent *entry; (entry = readdir(directory));)
		printf("%s %ju\n", entry->d_name, (uintmax_t)entry->d_ino);
	closedir(directory);
}

static void set_quota(const char *device, const char *user, const char *kibibytes)
{
	struct dqblk quota = { .dqb_bhardlimit = strtoull(kibibytes, NULL, 10),
			       .dqb_valid = QIF_BLIMITS };

	must(quotactl((int)QCMD((unsigned int)Q_SETQUOTA, USRQUOTA), device,
		      (int)strtol(user, NULL, 10), (char *)&quota));
}

int main(int argc, char **argv)
{
	static char zeros[4096];
	const char *command = argc > 2 ? argv[1] : "";

	if (!strcmp(command, "handle"))
		print_handle(argv[2]);
	else if (!strcmp(command, "open") && argc == 4)
		open_handle(argv[2], argv[3]);
	else if (!strcmp(command, "tmpfile"))
		make_tmpfile(argv[2], argv[3]);
	else if (!strcmp(command, "list"))
		list(argv[2]);
	else if (!strcmp(command, "ioctl") && argc == 4)
		must(ioctl(must(open(argv[2], O_RDONLY)), strtoul(argv[3], NULL, 0), zeros));
	else if (!strcmp(command, "quota") && argc == 5)
		set_quota(argv[2], argv[3], argv[4]);
	else
		errx(2, "usage: see the head of file_call.c");
	return 0;
}
