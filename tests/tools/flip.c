/*
 * Flips a bit in every copy that FILE has of the SHA-256 digest of the 4 KiB on standard input.
 * Fails if there is none.
 *
 *   flip FILE BIT <BLOCK
 */
#include <err.h>
#include <fcntl.h>
#include <openssl/sha.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

int main(int argc, char **argv)
{
	uint8_t block[4096], digest[SHA256_DIGEST_LENGTH], *bytes, *found;
	unsigned long bit, flipped = 0;
	struct stat status;
	int descriptor;

	if (argc != 3 || fread(block, sizeof(block), 1, stdin) != 1)
		errx(2, "usage: flip FILE BIT <BLOCK");
	SHA256(block, sizeof(block), digest);
	bit = strtoul(argv[2], NULL, 10) % (8 * sizeof(digest));
	descriptor = open(argv[1], O_RDWR);
	if (descriptor < 0 || fstat(descriptor, &status))
		err(1, "%s", argv[1]);
	bytes = mmap(NULL, status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
	if (bytes == MAP_FAILED)
		err(1, "%s", argv[1]);
	for (; (found = memmem(bytes, status.st_size, digest, sizeof(digest))); flipped++)
		found[bit / 8] ^= 1 << bit % 8;
	if (!flipped)
		errx(1, "%s does not hold the digest", argv[1]);
	return 0;
}
