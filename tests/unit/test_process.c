/* Finding a guest's RAM among the mappings of its process, while that RAM grows. */
#include <fcntl.h>
#include <sys/mman.h>

#include "guest/process.h"
#include "tests/unit/unit.h"

/* Adds a mapping of RAM. The guard pages keep the kernel from merging it with a neighbour. */
static void plug_in(size_t bytes)
{
	char *place =
		mmap(NULL, bytes + 2 * BLOCK_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	assert_ptr_not_equal(place, MAP_FAILED);
	assert_int_equal(mprotect(place + BLOCK_BYTES, bytes, PROT_READ | PROT_WRITE), 0);
	if (madvise(place + BLOCK_BYTES, bytes, MADV_MERGEABLE))
		skip();
}

static void doubled_ram_is_found_even_if_searching_is_costly(void **state)
{
	AUTO_CLOSE int process = open("/proc/self", O_PATH | O_DIRECTORY);
	struct ram ram = { 0 };

	(void)state;
	for (size_t total = MIB; total <= 64 * MIB; total *= 2) {
		plug_in(total - ram.bytes);
		for (int look = 0; look < 3; look++) {
			ram.cost = SECOND;
			assert_int_equal(process_find_ram(process, &ram), 0);
			assert_int_equal(ram.bytes, total);
		}
	}
	free(ram.regions);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(doubled_ram_is_found_even_if_searching_is_costly),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
