/*
 * The stacks of tasks, and switching between them in a way that the sanitizers can follow.
 *
 * makecontext() sets up a stack, and setcontext() enters it for the first time. Later switches use
 * __builtin_setjmp() and __builtin_longjmp(), which save only registers. swapcontext() would make a
 * system call for the signal mask each time, and a cache miss takes several switches.
 */
#include <sys/mman.h>

#include "engine/internal.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

/* Only the pages that a request touches take memory. The guard is wider than any one frame. */
#define STACK_BYTES (512 * KIB)
#define GUARD_BYTES (128 * KIB)

/* Stacks start at different offsets, or the same frames of all tasks would share cache sets. */
#define STACK_OFFSETS 32
#define STACK_OFFSET_BYTES 128

bool fiber_create(struct fiber *fiber, void (*run)(void))
{
	static atomic_uint made;
	char *memory = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_NONE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);

	if (memory == MAP_FAILED)
		return false;
	fiber->stack = memory + GUARD_BYTES;
	fiber->stack_bytes = STACK_BYTES;
	if (mprotect(fiber->stack, STACK_BYTES, PROT_READ | PROT_WRITE) < 0 ||
	    getcontext(&fiber->start) < 0) {
		munmap(memory, GUARD_BYTES + STACK_BYTES);
		return false;
	}
	fiber->start.uc_stack =
		(stack_t){ .ss_sp = fiber->stack,
			   .ss_size = STACK_BYTES - made++ % STACK_OFFSETS * STACK_OFFSET_BYTES };
	makecontext(&fiber->start, run, 0);
#ifdef __SANITIZE_THREAD__
	fiber->sanitizer_state = __tsan_create_fiber(0);
#endif
	return true;
}

void fiber_destroy(struct fiber *fiber)
{
#ifdef __SANITIZE_ADDRESS__
	ASAN_UNPOISON_MEMORY_REGION(fiber->stack, STACK_BYTES);
#endif
#ifdef __SANITIZE_THREAD__
	__tsan_destroy_fiber(fiber->sanitizer_state);
#endif
	munmap(fiber->stack - GUARD_BYTES, GUARD_BYTES + STACK_BYTES);
}

void fiber_adopt_thread(struct fiber *fiber)
{
	pthread_attr_t attributes;

	fiber->has_run = true;
	if (!pthread_getattr_np(pthread_self(), &attributes)) {
		pthread_attr_getstack(&attributes, (void **)&fiber->stack, &fiber->stack_bytes);
		pthread_attr_destroy(&attributes);
	}
#ifdef __SANITIZE_THREAD__
	fiber->sanitizer_state = __tsan_get_current_fiber();
#endif
}

/* __builtin_longjmp() must not be in the same function as __builtin_setjmp(), hence noinline. */
__attribute__((noinline, no_sanitize_address, no_sanitize_thread)) static void
jump_to(struct fiber *to)
{
	if (to->has_run)
		__builtin_longjmp(to->registers, 1);
	to->has_run = true;
	setcontext(&to->start);
}

__attribute__((noinline, no_sanitize_address, no_sanitize_thread)) void
fiber_switch(struct fiber *from, struct fiber *to)
{
#ifdef __SANITIZE_ADDRESS__
	__sanitizer_start_switch_fiber(&from->sanitizer_state, to->stack, to->stack_bytes);
#endif
#ifdef __SANITIZE_THREAD__
	__tsan_switch_to_fiber(to->sanitizer_state, 0);
#endif
	if (!__builtin_setjmp(from->registers))
		jump_to(to);
#ifdef __SANITIZE_ADDRESS__
	__sanitizer_finish_switch_fiber(from->sanitizer_state, NULL, NULL);
#endif
}

void fiber_arrive(void)
{
#ifdef __SANITIZE_ADDRESS__
	__sanitizer_finish_switch_fiber(NULL, NULL, NULL);
#endif
}
