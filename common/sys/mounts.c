/* Reads /proc/self/mountinfo, and names the control sockets of vmcachefs mounts. */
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

static bool is_vmcachefs(const struct mount_entry *entry)
{
	return !strcmp(entry->type, "fuse.vmcachefs");
}

static struct mount_entry *parse_line(char *line)
{
	char *tail = strstr(line, " - "), *fields[5], *type, *source, *owner, *minor;
	struct mount_entry *entry;
	unsigned long major;

	if (!tail)
		return NULL;
	tail += strlen(" - ");
	type = strsep(&tail, " ");
	source = strsep(&tail, " ");
	owner = tail ? strstr(tail, "user_id=") : NULL;
	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		fields[i] = strsep(&line, " ");
	if (!source || !fields[4])
		return NULL;
	entry = must_alloc(sizeof(*entry));
	entry->id = strtoull(fields[0], NULL, 10);
	entry->parent_id = strtoull(fields[1], NULL, 10);
	major = strtoul(fields[2], &minor, 10);
	entry->device = makedev(major, strtoul(minor + 1, NULL, 10));
	entry->root = unescape(fields[3]);
	entry->mount_point = unescape(fields[4]);
	entry->type = unescape(type);
	entry->source = unescape(source);
	entry->owner = owner ? strtoul(owner + strlen("user_id="), NULL, 10) : 0;
	return entry;
}

struct mount_entry *mounts_list_all(void)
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

struct mount_entry *mounts_list(void)
{
	struct mount_entry *list = mounts_list_all();

	for (struct mount_entry **link = &list, *entry; (entry = *link);) {
		/* A bind mount of a subdirectory has another root. */
		if (is_vmcachefs(entry) && !strcmp(entry->root, "/")) {
			link = &entry->next;
			continue;
		}
		*link = entry->next;
		entry->next = NULL;
		mounts_free(&entry);
	}
	return list;
}

void mounts_free(struct mount_entry **list)
{
	while (*list) {
		struct mount_entry *entry = *list;

		*list = entry->next;
		free(entry->mount_point);
		free(entry->type);
		free(entry->source);
		free(entry->root);
		free(entry);
	}
}

const struct mount_entry *mounts_find(const struct mount_entry *list, const char *mount_point)
{
	while (list && strcmp(list->mount_point, mount_point) != 0)
		list = list->next;
	return list;
}

const struct mount_entry *mounts_find_id(const struct mount_entry *list, uint64_t id)
{
	while (list && list->id != id)
		list = list->next;
	return list;
}

/* Returns where `path` is within the mount's filesystem. The caller frees it. */
static char *path_in_filesystem(const struct mount_entry *mount, const char *path)
{
	const char *below = path_below(path, mount->mount_point) ?: "";

	return must_format("%s%s%s", mount->root, *below && mount->root[1] ? "/" : "", below);
}

/* Whether `path` leads to the same directory on both, as after a bind mount onto itself. */
static bool show_the_same(const struct mount_entry *one, const struct mount_entry *other,
			  const char *path)
{
	AUTO_FREE char *on_one = path_in_filesystem(one, path);
	AUTO_FREE char *on_other = path_in_filesystem(other, path);

	return one->device == other->device && !strcmp(on_one, on_other);
}

/*
 * Follows `path` down from the root as the kernel would, and returns the mount that it ends on.
 * From each mount it goes on to the child whose mount point comes first along the path.
 */
static const struct mount_entry *mount_at(const struct mount_entry *all, const char *path)
{
	const struct mount_entry *at = NULL, *next = NULL;

	do {
		at = next;
		next = NULL;
		for (const struct mount_entry *each = all; each; each = each->next) {
			bool is_top = each->parent_id == each->id;

			if (!path_below(path, each->mount_point))
				continue;
			/* A process keeps its root even if something is mounted on it. */
			if (at ? each->parent_id != at->id || is_top || !each->mount_point[1]
			       : !is_top && mounts_find_id(all, each->parent_id))
				continue;
			if (!next || strlen(each->mount_point) < strlen(next->mount_point))
				next = each;
		}
	} while (next);
	return at;
}

const struct mount_entry *mounts_find_cover(const struct mount_entry *all, uint64_t id,
					    const char *path)
{
	const struct mount_entry *own = mounts_find_id(all, id), *found = mount_at(all, path);

	if (!found || found == own || is_vmcachefs(found))
		return NULL;
	if (own)
		return show_the_same(own, found, path) ? NULL : found;
	/* Its mount has been detached, or is outside our root. What lay beneath is no cover. */
	return found->parent_id == id || !strcmp(found->mount_point, path) ? found : NULL;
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
