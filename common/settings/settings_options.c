/* Parses the settings that are given on the command line with -o. */
#include "common/base/text.h"
#include "common/settings/settings.h"

char *settings_next_option(char **list)
{
	char *option = *list, *from = option, *to = option;
	bool quoted = false;

	if (!*option)
		return NULL;
	for (; *from && (*from != ',' || quoted); from++) {
		if (*from == '\\' && from[1] && strchr(",\\\"", from[1]))
			from++;
		else if (*from == '"')
			quoted = !quoted;
		*to++ = *from;
	}
	*list = from + (*from == ',');
	*(to - text_trailing_blanks(option, to - option)) = '\0';
	return option + text_leading_blanks(option);
}

int settings_apply_option(const struct setting *table, void *values, char *option,
			  struct error_text *error_text)
{
	const struct setting *setting = settings_find(table, strsep(&option, "="), error_text);
	AUTO_FREE char *value = text_trimmed(option ?: "");

	return setting ? setting_parse(setting, values, value, error_text) : -EINVAL;
}

int settings_anchor(const struct setting *table, void *values, const char *directory,
		    struct error_text *error_text)
{
	int error = 0;

	for (; table->name && directory && !error; table++) {
		const char *path = (char *)values + table->offset;
		AUTO_FREE char *absolute = NULL;

		if (table->type != SETTING_PATH || !*path || *path == '/')
			continue;
		absolute = must_format("%s/%s", directory, path);
		error = setting_parse(table, values, absolute, error_text);
	}
	return error;
}
