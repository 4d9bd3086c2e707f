/*
 * Opens FILE and reaches it through the page cache, as told on standard input. Like client.c, it
 * prints one line for each request: the result, or the error's name.
 *
 *   map shared|private     maps the whole file
 *   load OFFSET            prints the letter that the mapping has there
 *   store OFFSET LETTER    writes to the mapping
 *   sync                   msync()
 *   close                  closes the descriptor, and keeps the mapping
 *   send OFFSET            prints the letter that sendfile() finds there
 *   splice OFFSET          the same with splice()
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

#include "common/base/util.h"

static int file, pipe_ends[2];
static char *mapping;
static size_t length;

static const char *next_word(void)
{
	const char *word = strtok(NULL, " \n");

	if (!word)
		errx(2, "an argument is missing");
	return word;
}

static char *next_byte(void)
{
	size_t offset = strtoul(next_word(), NULL, 10);

	if (offset >= length)
		errx(2, "offset %zu is not mapped", offset);
	return mapping + offset;
}

static int map(void)
{
	int sharing = strcmp(next_word(), "shared") ? MAP_PRIVATE : MAP_SHARED;
	off_t size = lseek(file, 0, SEEK_END);

	mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing, file, 0);
	length = mapping == MAP_FAILED ? 0 : size;
	return mapping == MAP_FAILED ? -errno : 0;
}

static int transfer(bool by_splice)
{
	off_t offset = strtol(next_word(), NULL, 10);
	ssize_t moved = by_splice ? splice(file, &offset, pipe_ends[1], NULL, 1, 0)
				  : sendfile(pipe_ends[1], file, &offset, 1);
	char letter;

	if (moved <= 0)
		return moved ? -errno : -ENODATA;
	return read(pipe_ends[0], &letter, 1) == 1 ? letter : -EIO;
}

/* Returns a letter, 0 or a negative errno. */
static int run(const char *command)
{
	char *byte;

	if (!strcmp(command, "map"))
		return map();
	if (!strcmp(command, "load"))
		return *next_byte();
	if (!strcmp(command, "sync"))
		return checked(msync(mapping, length, MS_SYNC));
	if (!strcmp(command, "close"))
		return checked(close(file));
	if (!strcmp(command, "send") || !strcmp(command, "splice"))
		return transfer(!strcmp(command, "splice"));
	if (strcmp(command, "store") != 0)
		errx(2, "%s: unknown request", command);
	byte = next_byte();
	*byte = *next_word();
	return 0;
}

int main(int argc, char **argv)
{
	char line[256];

	if (argc != 2)
		errx(2, "usage: pages FILE");
	file = open(argv[1], O_RDWR);
	if (file < 0 || pipe(pipe_ends) < 0)
		err(1, "%s", argv[1]);
	setlinebuf(stdout);
	puts("0");
	while (fgets(line, sizeof(line), stdin)) {
		const char *command = strtok(line, " \n");
		int result;

		if (!command || !strcmp(command, "quit"))
			break;
		result = run(command);
		if (result < 0)
			puts(strerrorname_np(-result));
		else
			printf("%c\n", result ? result : '0');
	}
	return 0;
}
