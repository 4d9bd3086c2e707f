/*
 * The check of `doctor` that finds disks on the mount that QEMU drives with aio=native or
 * aio=io_uring. FUSE holds a file's lock during each flush, and submitting a write waits for that
 * lock. In those modes it is QEMU's event loop that submits, so the whole loop stalls.
 */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "vmcachectl/doctor.h"

/* The value of an option in QEMU's KEY=VALUE,... form, or NULL. A doubled comma is a comma. */
static char *option_value(const char *options, const char *key)
{
	char *rest = must_format("%s", options), *end = rest;
	size_t length = strlen(key);

	for (const char *at = options;; at++) {
		if (*at && (*at != ',' || at[1] == ',')) {
			*end++ = *at;
			at += *at == ',';
			continue;
		}
		*end = '\0';
		if (!strncmp(rest, key, length) && rest[length] == '=')
			return memmove(rest, rest + length + 1, end - rest - length);
		if (!*at)
			break;
		end = rest;
	}
	free(rest);
	return NULL;
}

/* Keys of -blockdev can be nested one level down, under "file". */
static char *value_of(const char *argument, const char *key)
{
	AUTO_JSON json_t *json = *argument == '{' ? json_loads(argument, 0, NULL) : NULL;
	AUTO_FREE char *nested = must_format("file.%s", key);
	const char *text = json_string_value(json_object_get(json, key));
	char *value;

	if (!text)
		text = json_string_value(json_object_get(json_object_get(json, "file"), key));
	if (json)
		return text ? must_format("%s", text) : NULL;
	value = option_value(argument, key);
	return value ? value : option_value(argument, nested);
}

/* The path of the disk that an argument sets up, or NULL. */
static char *disk_of(const char *argument)
{
	char *path = value_of(argument, "filename");

	return path ? path : value_of(argument, "file");
}

static bool is_on_mount(int pid, const char *path, const struct mount_entry *mount)
{
	AUTO_FREE char *seen =
		must_format("/proc/%d/%s/%s", pid, *path == '/' ? "root" : "cwd", path);
	struct statx status;

	return !statx(AT_FDCWD, seen, AT_STATX_DONT_SYNC, 0, &status) &&
	       makedev(status.stx_dev_major, status.stx_dev_minor) == mount->device;
}

static void check_process(struct checkup *checkup, const struct mount_entry *mount,
			  const json_t *process)
{
	int pid = (int)json_number_at(process, "pid");
	AUTO_FREE char *path = must_format("/proc/%d/cmdline", pid), *argument = NULL;
	FILE *arguments = fopen(path, "re");
	size_t size = 0;

	if (!arguments)
		return;
	while (getdelim(&argument, &size, '\0', arguments) > 0) {
		AUTO_FREE char *mode = value_of(argument, "aio");
		AUTO_FREE char *disk = disk_of(argument);

		if (mode && strcmp(mode, "threads") != 0 && disk && is_on_mount(pid, disk, mount))
			report(checkup, "aio", VERDICT_WARNING,
			       "give it aio=threads (in libvirt, io='threads')",
			       "%s (process %d) uses aio=%s for %s, which stops its event loop "
			       "during flushes",
			       json_string_at(process, "name"), pid, mode, disk);
	}
	fclose(arguments);
}

void check_aio_modes(struct checkup *checkup, const struct mount_entry *mount, const json_t *status)
{
	const json_t *process;
	size_t i;

	json_array_foreach(json_at(status, "processes"), i, process)
		check_process(checkup, mount, process);
}
