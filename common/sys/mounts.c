/* Finds vmcachefs mounts in /proc/self/mountinfo, and names their control sockets. */
#include "common/sys/mounts.h"

#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

/* mountinfo writes blanks and backslashes as \ooo. */
static char *unescape(const char *field)
{
	char *text = must_alloc(strlen(field) + 1), *end = text;

	while (*field) {
		if (*field == '\\' && strspn(field + 1, "01234567") >= 3) {
			*end++ = (char)strtol((char[]){ field[1], field[2], field[3], 0 }, NULL, 8);
			field += 4;
		} else {
			*end++ = *field++;
		}
	}
	return text;
}

static struct mount_entry *parse_line(char *line)
{
	static const char type[] = " - fuse.vmcachefs ";
	char *tail = strstr(line, type), *fields[5], *source, *owner, *minor;
	struct mount_entry *entry;
	unsigned long major;

	if (!tail)
		return NULL;
	tail += strlen(type);
	source = strsep(&tail, " ");
	owner = tail ? strstr(tail, "user_id=") : NULL;
	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		fields[i] = strsep(&line, " ");
	/* Skip bind mounts of a subdirectory, whose root (the fourth field) is not "/". */
	if (!owner || !fields[4] || strcmp(fields[3], "/") != 0)
		return NULL;
	entry = must_alloc(sizeof(*entry));
	major = strtoul(fields[2], &minor, 10);
	entry->device = makedev(major, strtoul(minor + 1, NULL, 10));
	entry->mount_point = unescape(fields[4]);
	entry->image_dir = unescape(source);
	entry->owner = strtoul(owner + strlen("user_id="), NULL, 10);
	return entry;
}

struct mount_entry *mounts_list(void)
{
	FILE *file = fopen("/proc/self/mountinfo", "re");
	struct mount_entry *list = NULL;
	AUTO_FREE char *line = NULL;
	size_t capacity = 0;

	if (!file)
		return NULL;
	while (getline(&line, &capacity, file) > 0) {
		struct mount_entry *entry = parse_line(line);

		if (entry) {
			entry->next = list;
			list = entry;
		}
	}
	fclose(file);
	return list;
}

void mounts_free(struct mount_entry **list)
{
	while (*list) {
		struct mount_entry *entry = *list;

		*list = entry->next;
		free(entry->mount_point);
		free(entry->image_dir);
		free(entry);
	}
}

const struct mount_entry *mounts_find(const struct mount_entry *list, const char *mount_point)
{
	while (list && strcmp(list->mount_point, mount_point) != 0)
		list = list->next;
	return list;
}

char *control_directory(uid_t owner)
{
	/* /run/user is unsuitable, because it is removed at logout while the mount stays. */
	return owner ? must_format("/tmp/vmcachefs-%u", owner) : must_format("/run/vmcachefs");
}

char *control_socket_path(const struct mount_entry *mount)
{
	AUTO_FREE char *directory = control_directory(mount->owner);

	return must_format("%s/%u-%u.sock", directory, major(mount->device), minor(mount->device));
}
