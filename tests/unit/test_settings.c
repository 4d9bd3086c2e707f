/* Parsing of sizes and of settings files, and finding the memory limit of a cgroup. */
#include "common/base/text.h"
#include "common/sys/memory.h"
#include "config/config.h"
#include "tests/unit/unit.h"

static void sizes(void **state)
{
	static const char *const good[] = { "1610612736", "1536M",    "1.5G",
					    "1.5g",	  "1536 MiB", "1572864kb" };
	static const char *const bad[] = { "",	  "G",	 "4X",	"-1",	"1.5", "1,5G",
					   "4GG", "1.G", "4Bb", "0x10", "1e3", "99999999999T" };
	struct error_text error_text;
	uint64_t size;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
		assert_int_equal(size_parse(good[i], &size, &error_text), 0);
		assert_string_equal(size_exact(size).text, "1536M");
	}
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		assert_int_not_equal(size_parse(bad[i], &size, &error_text), 0);
}

static void names_stay_text(void **state)
{
	const char *name = "a\n\033\xff\xc2\x9b\xc3\xa9\xed\xa0\x80";
	AUTO_FREE char *printable = text_printable(name), *hex = text_to_hex(name);
	AUTO_FREE char *back = text_from_hex(hex);

	(void)state;
	assert_string_equal(printable, "a\\x0a\\x1b\\xff\\xc2\\x9b\xc3\xa9\\xed\\xa0\\x80");
	assert_string_equal(back, name);
}

static int load(const char *directory, const char *text, struct config *config,
		struct error_text *error_text)
{
	AUTO_FREE char *path = must_format("%s/conf", directory);

	write_file(directory, "conf", text);
	settings_defaults(config_table, config);
	return settings_load(config_table, config, path, error_text);
}

static void a_file_as_editors_save_it(void **state)
{
	struct error_text error_text;
	struct config config;

	assert_int_equal(load(*state,
			      "\xef\xbb\xbf# first\r\n  Cache_Size = 2g ; why\r\n\r\n"
			      "\tstate_dir = \"/a #b\" # why\r\nlog_level=DEBUG",
			      &config, &error_text),
			 0);
	assert_int_equal(config.cache_size, 2 * GIB);
	assert_string_equal(config.state_dir, "/a #b");
	assert_int_equal(config.log_level, LEVEL_DEBUG);
}

static void a_bad_file_gets_its_line_and_cause(void **state)
{
	AUTO_FREE char *long_line = must_format("\nstate_dir=/%09000d\n", 1);
	const char *const cases[][2] = {
		{ "\n\ncache_size=4X\nfoo=1", "conf:3: cache_size=4X: unknown unit" },
		{ "cahce_size=1G", "conf:1: cahce_size: unknown option; did you mean cache_size?" },
		{ "cache_size=1G\ncache_size=2G", "conf:2: cache_size is set twice" },
		{ "#\ncache_size 1G\n\n", "conf:2: expected KEY = VALUE" },
		{ "cache_size=", "conf:1: cache_size=: the value is missing" },
		{ "state_dir=\"/a", "conf:1: state_dir: no closing quote" },
		{ "state_dir=a", "conf:1: state_dir=a: use an absolute path" },
		{ "[main]", "conf:1: this file has no sections" },
		{ long_line, "conf:2: the line is too long" },
	};
	struct error_text error_text;
	struct config config;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		assert_int_not_equal(load(*state, cases[i][0], &config, &error_text), 0);
		if (!strstr(error_text.text, cases[i][1]))
			fail_msg("got '%s', expected '%s'", error_text.text, cases[i][1]);
	}
}

static void the_tightest_cgroup_counts(void **state)
{
	AUTO_FREE char *membership = must_format("%s/cgroup", (char *)*state);

	write_file(*state, "cgroup", "0::/a/b\n");
	write_file(*state, "a/b/memory.max", "max\n");
	assert_int_equal(memory_cgroup_limit(membership, *state), UINT64_MAX);
	write_file(*state, "a/memory.max", "5000\n");
	assert_int_equal(memory_cgroup_limit(membership, *state), 5000);
	write_file(*state, "cgroup", "4:memory:/c\n0::/\n");
	write_file(*state, "memory/c/memory.limit_in_bytes", "7000\n");
	assert_int_equal(memory_cgroup_limit(membership, *state), 7000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sizes),
		cmocka_unit_test(names_stay_text),
		scratch_test(a_file_as_editors_save_it),
		scratch_test(a_bad_file_gets_its_line_and_cause),
		scratch_test(the_tightest_cgroup_counts),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
