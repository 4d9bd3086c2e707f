/* Usage: take_memory MEBIBYTES. Takes that much as fast as it can, and holds it until input ends.
 */
#include <stdio.h>
#include <sys/mman.h>

#include "common/base/util.h"

int main(int argc, char **argv)
{
	size_t size = argc == 2 ? strtoul(argv[1], NULL, 10) * MIB : 0;
	char *memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (memory == MAP_FAILED) {
		perror("take_memory");
		return EXIT_FAILURE;
	}
	for (size_t at = 0; at < size; at += 4 * KIB)
		memory[at] = 1;
	puts("taken");
	fflush(stdout);
	while (getchar() != EOF)
		;
	return EXIT_SUCCESS;
}
