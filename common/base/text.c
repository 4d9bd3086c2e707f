/* Escapes names for display, and parses and formats sizes and times. */
#include "common/base/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static const char units[] = "BKMGT";

/* Decodes the UTF-8 sequence at `bytes`. Returns its length, or 0 if it is malformed. */
static size_t decode_utf8(const unsigned char *bytes, uint32_t *code)
{
	static const uint32_t smallest[] = { 0, 0, 0x80, 0x800, 0x10000 };
	size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;

	*code = bytes[0];
	if (bytes[0] < 0x80)
		return 1;
	if (bytes[0] < 0xc0 || bytes[0] > 0xf4)
		return 0;
	*code &= 0xffU >> (length + 1);
	for (size_t i = 1; i < length; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (bytes[i] & 0x3f);
	}
	if (*code < smallest[length] || *code > 0x10ffff || (*code >= 0xd800 && *code <= 0xdfff))
		return 0;
	return length;
}

/* Includes Unicode's line separators and the characters that change the direction of text. */
static bool is_control(uint32_t code)
{
	return code < 0x20 || (code >= 0x7f && code < 0xa0) || (code >= 0x2028 && code <= 0x202e) ||
	       (code >= 0x2066 && code <= 0x2069);
}

static char *escape(const char *bytes, bool controls)
{
	char *text = must_alloc(4 * strlen(bytes) + 1), *end = text;

	while (*bytes) {
		uint32_t code;
		size_t length = decode_utf8((const unsigned char *)bytes, &code);

		if (!length || (controls && is_control(code))) {
			end += sprintf(end, "\\x%02x", (unsigned char)*bytes++);
		} else {
			end = mempcpy(end, bytes, length);
			bytes += length;
		}
	}
	return text;
}

char *text_printable(const char *bytes)
{
	return escape(bytes, true);
}

char *text_valid_utf8(const char *bytes)
{
	return escape(bytes, false);
}

/* After the first two: U+00A0, U+2002, U+2003, U+2007, U+2009, U+200B, U+202F, U+2060, U+FEFF. */
static const char *const blanks[] = {
	" ",
	"\t",
	"\xc2\xa0",
	"\xe2\x80\x82",
	"\xe2\x80\x83",
	"\xe2\x80\x87",
	"\xe2\x80\x89",
	"\xe2\x80\x8b",
	"\xe2\x80\xaf",
	"\xe2\x81\xa0",
	"\xef\xbb\xbf",
};

/* Returns the length of the blank with which the text starts, or ends, or 0. */
static size_t blank_at_edge(const char *text, size_t length, bool at_end)
{
	for (size_t i = 0; i < ARRAY_SIZE(blanks); i++) {
		size_t size = strlen(blanks[i]);

		if (size <= length &&
		    !memcmp(at_end ? text + length - size : text, blanks[i], size))
			return size;
	}
	return 0;
}

size_t text_leading_blanks(const char *text)
{
	size_t length = strlen(text), total = 0;

	for (size_t size; (size = blank_at_edge(text + total, length - total, false));)
		total += size;
	return total;
}

size_t text_trailing_blanks(const char *text, size_t length)
{
	size_t total = 0;

	for (size_t size; (size = blank_at_edge(text, length - total, true));)
		total += size;
	return total;
}

char *text_trimmed(const char *text)
{
	size_t length;

	text += text_leading_blanks(text);
	length = strlen(text) - text_trailing_blanks(text, strlen(text));
	if (length > 1 && strchr("\"'", *text) && text[length - 1] == *text)
		return must_format("%.*s", (int)length - 2, text + 1);
	return must_format("%.*s", (int)length, text);
}

char *text_to_hex(const char *bytes)
{
	char *hex = must_alloc(2 * strlen(bytes) + 1);

	for (size_t i = 0; bytes[i]; i++)
		sprintf(hex + 2 * i, "%02x", (unsigned char)bytes[i]);
	return hex;
}

char *text_from_hex(const char *hex)
{
	size_t length = strlen(hex);
	char *bytes;

	if (length % 2 || strspn(hex, "0123456789abcdef") != length)
		return NULL;
	bytes = must_alloc(length / 2 + 1);
	for (size_t i = 0; i < length / 2; i++)
		bytes[i] = (char)strtoul((char[]){ hex[2 * i], hex[2 * i + 1], 0 }, NULL, 16);
	return bytes;
}

int size_parse(const char *text, uint64_t *size, struct error_text *error_text)
{
	long double number = 0, place = 1;
	const char *unit = units;

	if (!isdigit((unsigned char)*text))
		return error_text_set(error_text, -EINVAL,
				      "not a size; use a number and K, M, G or T, as in 512M");
	while (isdigit((unsigned char)*text))
		number = number * 10 + (*text++ - '0');
	if (*text == '.' && isdigit((unsigned char)text[1]))
		for (text++; isdigit((unsigned char)*text); place *= 10)
			number = number * 10 + (*text++ - '0');
	text += text_leading_blanks(text);
	if (*text) {
		const char *suffix = text + 1;

		unit = strchr(units, toupper((unsigned char)*text));
		if (!unit || (*suffix && (unit == units || (strcasecmp(suffix, "b") != 0 &&
							    strcasecmp(suffix, "ib") != 0))))
			return error_text_set(error_text, -EINVAL,
					      "unknown unit; use K, M, G or T");
	}
	if (unit == units && place > 1)
		return error_text_set(error_text, -EINVAL,
				      "a fraction needs a unit; use K, M, G or T");
	number = number * (long double)((uint64_t)1 << (10 * (unit - units))) / place;
	if (!(number < (long double)((uint64_t)1 << 62)))
		return error_text_set(error_text, -ERANGE, "too large");
	*size = (uint64_t)number;
	return 0;
}

struct size_text size_rounded(uint64_t size)
{
	struct size_text result;
	double number = (double)size;
	size_t unit = 0;

	for (; number >= 1024 && units[unit + 1]; unit++)
		number /= 1024;
	if (unit)
		snprintf(result.text, sizeof(result.text), "%.1f %ciB", number, units[unit]);
	else
		snprintf(result.text, sizeof(result.text), "%" PRIu64 " B", size);
	return result;
}

struct size_text size_exact(uint64_t size)
{
	struct size_text result;
	size_t unit = 0;

	for (; size && size % 1024 == 0 && units[unit + 1]; unit++)
		size /= 1024;
	snprintf(result.text, sizeof(result.text), "%" PRIu64 "%.*s", size, unit > 0, units + unit);
	return result;
}

struct size_text time_rounded(nanoseconds time)
{
	const char *unit = "us";
	struct size_text result = { "-" };
	double number = (double)time / MICROSECOND;

	if (number >= 999.5) {
		number /= 1000;
		unit = "ms";
	}
	if (number >= 999.5) {
		number /= 1000;
		unit = "s";
	}
	if (time)
		snprintf(result.text, sizeof(result.text), "%.*f%s", number < 9.95, number, unit);
	return result;
}

size_t text_distance(const char *left, const char *right)
{
	size_t columns = strlen(right);
	AUTO_FREE size_t *row = must_alloc((columns + 1) * sizeof(*row));

	for (size_t j = 0; j <= columns; j++)
		row[j] = j;
	for (; *left; left++) {
		size_t diagonal = row[0]++;

		for (size_t j = 1; j <= columns; j++) {
			size_t replace = diagonal + (strncasecmp(left, right + j - 1, 1) != 0);
			size_t insert = MIN(row[j], row[j - 1]) + 1;

			diagonal = row[j];
			row[j] = MIN(replace, insert);
		}
	}
	return row[columns];
}

bool text_is_number(const char *text, unsigned long max)
{
	return *text && !text[strspn(text, "0123456789")] && strtoul(text, NULL, 10) <= max;
}
