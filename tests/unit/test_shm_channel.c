/* Both ends of the shared-memory channel between a mount and peerd, in one process. */
#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

#include "common/proto/shm_channel.h"
#include "engine/task.h"
#include "tests/unit/unit.h"

#define QUESTION_BYTES (sizeof(struct frame_header) + sizeof(uint64_t))

static struct shm_channel *asker, *peerd;
static uint8_t received[SHM_CHANNEL_BYTES];

static int open_both(void **state)
{
	int fds[SHM_CHANNEL_FILES];

	(void)state;
	asker = shm_channel_create();
	for (size_t i = 0; asker && i < SHM_CHANNEL_FILES; i++)
		fds[i] = dup(shm_channel_files(asker)[i]);
	peerd = asker ? shm_channel_adopt(fds) : NULL;
	return !peerd;
}

static int close_both(void **state)
{
	(void)state;
	shm_channel_close(asker);
	shm_channel_close(peerd);
	return 0;
}

static void ask(uint64_t number)
{
	assert_int_equal(shm_channel_ask(asker, (struct frame_header){ .type = FRAME_FETCH },
					 &(struct iovec){ &number, sizeof(number) }, 1),
			 0);
}

static bool deliver(const void *bytes, size_t length)
{
	return shm_channel_deliver(peerd, &(struct iovec){ (void *)bytes, length }, 1);
}

static void a_question_and_its_first_answer_pass_once(void **state)
{
	struct pollfd doorbell = { shm_channel_files(peerd)[SHM_CHANNEL_DOORBELL], POLLIN, 0 };
	static uint8_t answer[SHM_CHANNEL_BYTES] = { 1, [SHM_CHANNEL_BYTES - 1] = 2 };
	const struct frame_header header = { .length = 8, .type = FRAME_FETCH };

	(void)state;
	assert_false(deliver("unasked", 7));
	ask(42);
	assert_int_equal(poll(&doorbell, 1, 0), 1);
	assert_int_equal(shm_channel_collect(peerd, received), QUESTION_BYTES);
	assert_memory_equal(received, &header, sizeof(header));
	assert_int_equal(received[sizeof(header)], 42);
	assert_int_equal(shm_channel_collect(peerd, received), 0);

	assert_true(deliver(answer, sizeof(answer)));
	assert_false(deliver("second", 6));
	assert_int_equal(shm_channel_await(asker, received, task_yield), sizeof(answer));
	assert_memory_equal(received, answer, sizeof(answer));
	assert_false(deliver("third", 5));
}

static void a_late_answer_is_left_to_the_socket(void **state)
{
	(void)state;
	ask(1);
	assert_int_equal(shm_channel_await(asker, received, task_yield), 0);
	assert_int_equal(shm_channel_collect(peerd, received), QUESTION_BYTES);
	assert_false(deliver("late", 4));
}

static void a_frame_that_is_too_large_is_not_overtaken(void **state)
{
	static uint8_t large[SHM_CHANNEL_BYTES + 1];

	(void)state;
	assert_int_equal(shm_channel_ask(asker, (struct frame_header){ 0 },
					 &(struct iovec){ large, BLOCK_BYTES }, 1),
			 -EMSGSIZE);
	ask(1);
	assert_false(deliver(large, sizeof(large)));
	assert_false(deliver("small", 5));
	assert_int_equal(shm_channel_await(asker, received, task_yield), 0);
}

static void lengths_beyond_the_memory_are_ignored(void **state)
{
	const uint32_t lengths[] = { 249, SHM_CHANNEL_BYTES + 1 };

	(void)state;
	assert_int_equal(
		pwrite(shm_channel_files(asker)[SHM_CHANNEL_MEMORY], lengths, sizeof(lengths), 0),
		sizeof(lengths));
	assert_int_equal(shm_channel_collect(peerd, received), 0);
	assert_int_equal(shm_channel_await(asker, received, task_yield), 0);
}

static bool is_adopted(off_t size, int seals, bool with_doorbell)
{
	int fds[] = { memfd_create("test", MFD_ALLOW_SEALING), with_doorbell ? eventfd(0, 0) : -1 };
	struct shm_channel *shm_channel;

	assert_int_equal(ftruncate(fds[0], size), 0);
	assert_int_equal(fcntl(fds[0], F_ADD_SEALS, seals), 0);
	shm_channel = shm_channel_adopt(fds);
	shm_channel_close(shm_channel);
	return shm_channel;
}

static void memory_that_could_kill_peerd_is_refused(void **state)
{
	(void)state;
	assert_true(is_adopted(MIB, F_SEAL_SHRINK, true));
	assert_false(is_adopted(MIB, F_SEAL_GROW, true));
	assert_false(is_adopted(SHM_CHANNEL_BYTES, F_SEAL_SHRINK, true));
	assert_false(is_adopted(MIB, F_SEAL_SHRINK | F_SEAL_WRITE, true));
	assert_false(is_adopted(MIB, F_SEAL_SHRINK, false));
	assert_null(shm_channel_adopt((int[]){ open("/proc/self/exe", O_RDONLY), eventfd(0, 0) }));
}

/* Stands in for the socket: it has the answer that the channel did not take. */
static _Atomic uint64_t by_socket;

#define ROUNDS 3000

/* Plays peerd. Some of its delays are shorter than the asker's polling time, and some longer. */
static void *answer_questions(void *unused)
{
	uint8_t question[SHM_CHANNEL_BYTES];
	uint64_t number = 0;

	while (number < ROUNDS) {
		eventfd_t rings;

		poll(&(struct pollfd){ shm_channel_files(peerd)[SHM_CHANNEL_DOORBELL], POLLIN, 0 },
		     1, 1000);
		eventfd_read(shm_channel_files(peerd)[SHM_CHANNEL_DOORBELL], &rings);
		if (!shm_channel_collect(peerd, question))
			continue;
		memcpy(&number, question + sizeof(struct frame_header), sizeof(number));
		for (nanoseconds until =
			     monotonic_now() + (nanoseconds)(number * 37 % 300) * MICROSECOND;
		     monotonic_now() < until;)
			;
		if (!deliver(&number, sizeof(number)))
			by_socket = number;
	}
	return unused;
}

static void each_answer_comes_one_way_however_the_race_ends(void **state)
{
	pthread_t thread;

	(void)state;
	assert_int_equal(thread_start(&thread, "peerd", answer_questions, NULL), 0);
	for (uint64_t number = 1; number <= ROUNDS; number++) {
		nanoseconds deadline = monotonic_now() + 20 * SECOND;
		uint64_t answer = 0;

		assert_int_equal(by_socket, 0);
		ask(number);
		if (shm_channel_await(asker, received, task_yield))
			memcpy(&answer, received, sizeof(answer));
		while (!answer && monotonic_now() < deadline)
			if (!(answer = atomic_exchange(&by_socket, 0)))
				sleep_for(20 * MICROSECOND);
		assert_int_equal(answer, number);
	}
	pthread_join(thread, NULL);
}

#define shm_channel_test(test) cmocka_unit_test_setup_teardown(test, open_both, close_both)

int main(void)
{
	const struct CMUnitTest tests[] = {
		shm_channel_test(a_question_and_its_first_answer_pass_once),
		shm_channel_test(a_late_answer_is_left_to_the_socket),
		shm_channel_test(a_frame_that_is_too_large_is_not_overtaken),
		shm_channel_test(lengths_beyond_the_memory_are_ignored),
		cmocka_unit_test(memory_that_could_kill_peerd_is_refused),
		shm_channel_test(each_answer_comes_one_way_however_the_race_ends),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
