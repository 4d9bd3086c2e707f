/*
 * Passes settings to another process, which may be of another version. Defaults are left out, so a
 * version that lacks a setting can still take over as long as nobody has changed that setting.
 */
#include "common/settings/settings.h"

char *settings_serialize(const struct setting *table, const void *values, size_t *length)
{
	char *texts = NULL;
	FILE *out = open_memstream(&texts, length);

	if (!out)
		abort();
	for (; table->name; table++) {
		AUTO_FREE char *text = setting_format(table, values);

		if (table->type == SETTING_LIST) {
			FOR_EACH_TEXT(each, (const struct text_list *)((const char *)values +
								       table->offset))
				fprintf(out, "%s=%s%c", table->name, each, '\0');
		} else if (strcmp(text, table->initial ?: "") != 0) {
			fprintf(out, "%s=%s%c", table->name, text, '\0');
		}
	}
	fclose(out);
	return texts;
}

int settings_deserialize(const struct setting *table, void *values, const char *texts,
			 size_t length, struct error_text *error_text)
{
	settings_defaults(table, values);
	for (const char *text = texts; text < texts + length; text += strlen(text) + 1) {
		AUTO_FREE char *name = must_format("%.*s", (int)strcspn(text, "="), text);
		const struct setting *setting = settings_find(table, name, error_text);

		if (!setting || setting_parse(setting, values, text + strlen(name) + 1, error_text))
			return -EINVAL;
	}
	return 0;
}
