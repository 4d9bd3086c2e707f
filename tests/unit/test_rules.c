/* The rules that set options for particular images: their precedence, and their error messages. */
#include "config/config.h"
#include "image/rules.h"
#include "tests/unit/unit.h"

static struct config config;

static int add(const char *rule, struct error_text *error_text)
{
	return setting_parse(settings_find(config_table, "image", error_text), &config, rule,
			     error_text);
}

static void later_rules_win_option_by_option(void **state)
{
	static const char *const rules[] = {
		"*:limit=1G",	"db/*.raw : Weight = 4", "shared\\:*:bypass", "db/b.raw:limit=none",
		"c.raw:bypass", "c.raw:bypass=no",	 "c.raw:bypass",
	};
	struct error_text error_text;
	size_t kept = 0;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(rules); i++)
		assert_int_equal(add(rules[i], &error_text), 0);
	assert_int_equal(rules_apply(&config.image, "db/a.raw").weight, 4);
	assert_int_equal(rules_apply(&config.image, "db/a.raw").limit, GIB);
	assert_int_equal(rules_apply(&config.image, "db/b.raw").limit, 0);
	assert_int_equal(rules_apply(&config.image, "web/a.raw").weight, 1);
	assert_false(rules_apply(&config.image, "web/a.raw").bypass);
	assert_true(rules_apply(&config.image, "web/shared:1").bypass);
	assert_true(rules_apply(&config.image, "c.raw").bypass);
	FOR_EACH_TEXT(rule, &config.image)
		kept++;
	assert_int_equal(kept, 5);
}

static void bad_rules_name_their_fault(void **state)
{
	static const char *const cases[][2] = {
		{ "a.raw", "use PATTERN:" },	    { ":bypass", "use PATTERN:" },
		{ "a:bypas", "'bypas' is not" },    { "a:b.raw:bypass", "a colon in a pattern" },
		{ "a:weight=0", "from 1 to" },	    { "a:weight=1.5", "whole weight" },
		{ "a:limit=4X", "unknown unit" },   { "a:limit=100", "less than a block" },
		{ "a:bypass=maybe", "yes or no" },  { "/srv/a:bypass", "would match nothing" },
		{ "a:weight=1:weight=2", "twice" },
	};
	struct error_text error_text;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		assert_int_not_equal(add(cases[i][0], &error_text), 0);
		assert_non_null(strstr(error_text.text, cases[i][1]));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(later_rules_win_option_by_option),
		cmocka_unit_test(bad_rules_name_their_fault),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
