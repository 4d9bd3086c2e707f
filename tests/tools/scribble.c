/*
 * Overwrites LENGTH bytes with random ones at each of COUNT random places of FILE, outside its
 * holes. With STRIDE and WITHIN, each place is in the first WITHIN bytes after a multiple of
 * STRIDE.
 *
 *   scribble FILE SEED COUNT LENGTH [STRIDE WITHIN]
 */
#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

static uint64_t state;

static uint64_t random_below(uint64_t bound)
{
	state = state * 6364136223846793005 + 1442695040888963407;
	return (state >> 16) % bound;
}

static off_t end_of_data(int fd)
{
	off_t end = 0;

	for (off_t data; (data = lseek(fd, end, SEEK_DATA)) >= 0;)
		end = lseek(fd, data, SEEK_HOLE);
	return end;
}

int main(int argc, char **argv)
{
	uint64_t length, stride = 1, within = 1;
	uint8_t bytes[4096];
	off_t end;
	int fd;

	if ((argc != 5 && argc != 7) || (length = strtoull(argv[4], NULL, 10)) > sizeof(bytes))
		errx(2, "usage: scribble FILE SEED COUNT LENGTH [STRIDE WITHIN]");
	if (argc == 7) {
		stride = strtoull(argv[5], NULL, 10);
		within = strtoull(argv[6], NULL, 10);
	}
	state = strtoull(argv[2], NULL, 10);
	fd = open(argv[1], O_RDWR);
	if (fd < 0)
		err(1, "%s", argv[1]);
	end = end_of_data(fd);
	if (!end || !stride || !within)
		errx(1, "%s: there is nothing to overwrite", argv[1]);
	for (long left = strtol(argv[3], NULL, 10); left > 0;) {
		off_t place = (off_t)(random_below(end) / stride * stride + random_below(within));

		if (place + (off_t)length > end || lseek(fd, place, SEEK_DATA) != place)
			continue;
		for (size_t i = 0; i < length; i++)
			bytes[i] = random_below(256);
		if (pwrite(fd, bytes, length, place) < 0)
			err(1, "%s", argv[1]);
		left--;
	}
	return fsync(fd) ? 1 : 0;
}
