/* Output that several commands share: headings, JSON, column widths and the progress bar. */
#include <locale.h>
#include <string.h>
#include <wchar.h>

#include "common/base/text.h"
#include "common/stats/counters.h"
#include "vmcachectl/ctl.h"

#define BAR_WIDTH 24
#define BAR_NAME_WIDTH 30

void print_heading(const char *text)
{
	bool bold = isatty(STDOUT_FILENO) && !getenv("NO_COLOR");

	printf("%s%-8s%s", bold ? "\033[1m" : "", text, bold ? "\033[0m" : "");
}

/*
 * Prints ASCII only, since JSON would let a name's non-ASCII control characters reach the terminal.
 */
void print_json(const json_t *value)
{
	json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(10) | JSON_ENSURE_ASCII);
	putchar('\n');
}

int bytes_within(const char *text, int columns)
{
	static locale_t utf8;
	mbstate_t state = { 0 };
	const char *at = text;
	locale_t before;

	utf8 = utf8 ?: newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
	before = uselocale(utf8);
	while (*at) {
		wchar_t character;
		ssize_t length = (ssize_t)mbrtowc(&character, at, strlen(at), &state);

		columns -= length > 0 && wcwidth(character) >= 0 ? wcwidth(character) : 1;
		if (columns < 0)
			break;
		at += MAX(length, 1);
	}
	uselocale(before);
	return (int)(at - text);
}

void progress_clear(void)
{
	if (isatty(STDERR_FILENO))
		fputs("\r\033[K", stderr);
}

void progress_draw(const char *name, uint64_t offset, uint64_t size, uint64_t read_bytes)
{
	double done = size ? (double)offset / (double)size : 1;
	char bar[BAR_WIDTH + 1] = "";

	if (!isatty(STDERR_FILENO))
		return;
	for (int i = 0; i < BAR_WIDTH; i++)
		bar[i] = i < done * BAR_WIDTH ? '#' : '.';
	fprintf(stderr, "\r\033[K[%s] %3.0f%% %10s read  %.*s", bar, 100 * done,
		size_rounded(read_bytes).text, bytes_within(name, BAR_NAME_WIDTH), name);
}

uint64_t total_read(const json_t *object)
{
	uint64_t total = 0;

	for (int source = 0; source < SOURCE_COUNT; source++)
		total += json_number_at(object, counter_name(source_counter(source)));
	return total;
}
