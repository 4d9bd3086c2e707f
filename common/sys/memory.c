/* Reads the memory limits of cgroups, in both v1 and v2. */
#include "common/sys/memory.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "common/base/util.h"

uint64_t memory_physical(void)
{
	return (uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
}

/* Returns the number in a cgroup file, or UINT64_MAX if it cannot be read or says "max". */
static uint64_t number_in(const char *directory, const char *name)
{
	AUTO_FREE char *path = must_format("%s/%s", directory, name);
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	char text[32] = "", *rest;
	uint64_t value;

	if (fd < 0 || read(fd, text, sizeof(text) - 1) <= 0)
		return UINT64_MAX;
	value = strtoull(text, &rest, 10);
	return rest == text ? UINT64_MAX : value;
}

static void visit_ancestors(const char *root, const char *group, bool unified, cgroup_fn *visit,
			    void *context)
{
	for (const char *end = group + strlen(group); end; end = memrchr(group, '/', end - group)) {
		AUTO_FREE char *directory = must_format("%s%.*s", root, (int)(end - group), group);
		uint64_t hard =
			number_in(directory, unified ? "memory.max" : "memory.limit_in_bytes");
		uint64_t soft = number_in(directory, "memory.high");

		if (MIN(hard, soft) < UINT64_MAX)
			visit(&(struct cgroup){ directory, unified, MIN(hard, soft) }, context);
	}
}

void memory_each_cgroup(const char *membership, const char *cgroup_root, cgroup_fn *visit,
			void *context)
{
	AUTO_FREE char *version1 = must_format("%s/memory", cgroup_root);
	AUTO_FREE char *line = NULL;
	FILE *file = fopen(membership, "re");
	size_t capacity = 0;

	if (!file)
		return;
	while (getline(&line, &capacity, file) > 0) {
		const char *group = strchr(line, '/');

		line[strcspn(line, "\n")] = '\0';
		if (group && !strncmp(line, "0::", 3))
			visit_ancestors(cgroup_root, group, true, visit, context);
		else if (group && strstr(line, ":memory:"))
			visit_ancestors(version1, group, false, visit, context);
	}
	fclose(file);
}

static void tighten(const struct cgroup *cgroup, void *limit)
{
	*(uint64_t *)limit = MIN(*(uint64_t *)limit, cgroup->limit);
}

uint64_t memory_cgroup_limit(const char *membership, const char *cgroup_root)
{
	uint64_t limit = UINT64_MAX;

	memory_each_cgroup(membership, cgroup_root, tighten, &limit);
	return limit;
}

uint64_t memory_limit(void)
{
	uint64_t cgroup = memory_cgroup_limit(OWN_CGROUPS, CGROUP_ROOT);

	return MIN(cgroup, memory_physical());
}
