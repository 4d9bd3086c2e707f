#include "common/memory.h"

#include <stdio.h>
#include <string.h>

#include "common/util.h"

uint64_t memory_physical(void)
{
	return (uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
}

/* The smallest number in `name`, from `group` up to the root. "max" is no number. */
static uint64_t tightest(const char *root, const char *group, const char *name)
{
	uint64_t limit = UINT64_MAX;

	for (const char *end = group + strlen(group); end; end = memrchr(group, '/', end - group)) {
		AUTO_FREE char *path =
			must_format("%s%.*s/%s", root, (int)(end - group), group, name);
		FILE *file = fopen(path, "re");
		char text[32], *rest;

		if (!file)
			continue;
		if (fgets(text, sizeof(text), file)) {
			uint64_t value = strtoull(text, &rest, 10);

			if (rest != text && value < limit)
				limit = value;
		}
		fclose(file);
	}
	return limit;
}

uint64_t memory_cgroup_limit(const char *membership, const char *cgroup_root)
{
	AUTO_FREE char *version1 = must_format("%s/memory", cgroup_root);
	AUTO_FREE char *line = NULL;
	FILE *file = fopen(membership, "re");
	uint64_t limit = UINT64_MAX;
	size_t capacity = 0;

	if (!file)
		return limit;
	while (getline(&line, &capacity, file) > 0) {
		uint64_t hard = UINT64_MAX, soft = UINT64_MAX;
		const char *group = strchr(line, '/');

		line[strcspn(line, "\n")] = '\0';
		if (group && !strncmp(line, "0::", 3)) {
			hard = tightest(cgroup_root, group, "memory.max");
			soft = tightest(cgroup_root, group, "memory.high");
		} else if (group && strstr(line, ":memory:")) {
			hard = tightest(version1, group, "memory.limit_in_bytes");
		}
		limit = MIN(limit, MIN(hard, soft));
	}
	fclose(file);
	return limit;
}

uint64_t memory_limit(void)
{
	uint64_t cgroup = memory_cgroup_limit("/proc/self/cgroup", "/sys/fs/cgroup");

	return MIN(cgroup, memory_physical());
}
