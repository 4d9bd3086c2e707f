/*
 * SHA-256 of many blocks in SIMD lanes, with a small pool of the multi-buffer library's managers.
 */
#include "peer/digest_batch.h"

#ifdef HAVE_IPSEC_MB
#include <intel-ipsec-mb.h>

#define LANES 16

/* Empty lanes take as long as full ones, so fewer blocks than this are quicker one by one. */
#define MIN_FILLED_LANES 6

/* A manager takes 200 KiB. A thread that finds none free hashes its blocks one by one. */
#define MAX_MANAGERS 4

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static IMB_MGR *idle[MAX_MANAGERS];
static size_t idle_count, attempts;

/* This needs the lock because the library keeps the processor's features in static variables. */
static IMB_MGR *new_manager_locked(void)
{
	IMB_MGR *manager = __builtin_cpu_supports("avx512bw") ? alloc_mb_mgr(0) : NULL;
	IMB_ARCH arch = IMB_ARCH_NONE;

	ASSERT_LOCKED(&lock);
	if (!manager)
		return NULL;
	init_mb_mgr_auto(manager, &arch);
	if (arch >= IMB_ARCH_AVX512 && !imb_get_errno(manager))
		return manager;
	free_mb_mgr(manager);
	return NULL;
}

static IMB_MGR *take_manager(void)
{
	WITH_LOCK(&lock);

	if (idle_count)
		return idle[--idle_count];
	if (attempts == MAX_MANAGERS)
		return NULL;
	attempts++;
	return new_manager_locked();
}

static void return_manager(IMB_MGR *manager)
{
	WITH_LOCK(&lock);

	ASSERT(idle_count < MAX_MANAGERS);
	idle[idle_count++] = manager;
}

/* Returns whether every job succeeded. None is left in the manager. */
static bool run_jobs(IMB_MGR *manager, const uint8_t *blocks, size_t count, struct digest *digests)
{
	size_t completed = 0;
	IMB_JOB *job;

	for (size_t i = 0; i < count; i++) {
		*IMB_GET_NEXT_JOB(manager) = (IMB_JOB){
			.cipher_mode = IMB_CIPHER_NULL,
			.cipher_direction = IMB_DIR_ENCRYPT,
			.chain_order = IMB_ORDER_HASH_CIPHER,
			.hash_alg = IMB_AUTH_SHA_256,
			.src = blocks + i * BLOCK_BYTES,
			.msg_len_to_hash_in_bytes = BLOCK_BYTES,
			.auth_tag_output = digests[i].bytes,
			.auth_tag_output_len_in_bytes = sizeof(digests[i].bytes),
		};
		for (job = IMB_SUBMIT_JOB(manager); job; job = IMB_GET_COMPLETED_JOB(manager))
			completed += job->status == IMB_STATUS_COMPLETED;
	}
	while ((job = IMB_FLUSH_JOB(manager)))
		completed += job->status == IMB_STATUS_COMPLETED;
	return completed == count;
}

/* Hashes as many of the first blocks as is worthwhile, and returns their number. */
static size_t hash_in_lanes(const void *blocks, size_t count, struct digest *digests)
{
	size_t taken = count % LANES < MIN_FILLED_LANES ? count - count % LANES : count;
	IMB_MGR *manager = taken ? take_manager() : NULL;
	bool succeeded;

	if (!manager)
		return 0;
	succeeded = run_jobs(manager, blocks, taken, digests);
	return_manager(manager);
	return succeeded ? taken : 0;
}
#endif

size_t digest_batch(const void *blocks, size_t count, struct digest *digests)
{
	size_t together = 0;

#ifdef HAVE_IPSEC_MB
	together = hash_in_lanes(blocks, count, digests);
#endif
	for (size_t i = together; i < count; i++)
		digest_compute((const uint8_t *)blocks + i * BLOCK_BYTES, &digests[i]);
	return together;
}
