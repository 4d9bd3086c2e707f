/*
 * Writes Prometheus's text format. A page is a JSON object that maps each family's HELP and TYPE
 * lines to an object of its series and their values.
 */
#include "vmcachectl/exposition.h"

#include <string.h>

#include "common/base/text.h"

char *labels_with(const char *labels, const char *name, const char *value)
{
	AUTO_FREE char *printable = text_printable(value);
	AUTO_FREE char *quoted = must_alloc(2 * strlen(printable) + 1);

	for (char *from = printable, *to = quoted; *from; *to++ = *from++)
		if (*from == '"' || *from == '\\')
			*to++ = '\\';
	return must_format("%s%s%s=\"%s\"", labels, *labels ? "," : "", name, quoted);
}

void page_add(json_t *page, struct family family, const char *suffix, const char *labels,
	      double value)
{
	AUTO_FREE char *head = must_format("# HELP %s %s.\n# TYPE %s %s", family.name, family.help,
					   family.name, family.type);
	AUTO_FREE char *series = must_format("%s%s{%s}", family.name, suffix, labels);
	json_t *samples = json_object_get(page, head);

	if (!samples)
		json_object_set_new(page, head, samples = json_object());
	json_object_set_new(samples, series,
			    json_real(value + json_real_value(json_object_get(samples, series))));
}

char *page_text(json_t *page)
{
	const char *head, *series;
	json_t *samples, *value;
	char *text = NULL;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	if (!out)
		abort();
	json_object_foreach(page, head, samples) {
		fprintf(out, "%s\n", head);
		json_object_foreach(samples, series, value) {
			double number = json_real_value(value);

			fprintf(out, number < 1e9 ? "%s %.15g\n" : "%s %.0f\n", series, number);
		}
	}
	fclose(out);
	return text;
}
