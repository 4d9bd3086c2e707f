/* What quotas.c and demand.c share. */
#pragma once

#include "cache/quotas.h"

/* An owner is the number of its account, and above that how often the account has been used. */
#define ACCOUNTS 1024
#define BALANCE_BITS 48

#define ALL_REREADS 65536

struct account {
	/* The owner and its bytes in one word, so that a late charge cannot reach the next owner.
	 */
	_Alignas(64) _Atomic uint64_t balance;
	atomic_uint weight;
	_Atomic uint64_t allotted; /* beyond the floor */

	_Atomic(struct curve *) curve; /* set and cleared under the lock */
	atomic_uint rereads;	       /* the share of its latest samples, out of ALL_REREADS */
	_Atomic uint64_t new_blocks;   /* read since it was last rereading */

	/* Under the lock. */
	owner_id last_owner;
	size_t curve_bytes;
	LIST_HEAD(, membership) tenancies;
	uint64_t reads_seen;
	double rate; /* reads a second, lately */
};

struct quotas {
	struct account accounts[ACCOUNTS];
	_Atomic uint64_t image_bytes[UINT16_MAX + 1];
	struct curve *curve; /* the mount's; constant */
	_Atomic uint64_t room;
	atomic_bool overhead_changed;

	pthread_mutex_t lock; /* changes of the next two, and the rest */
	_Atomic uint64_t total_weight, curve_bytes;
	size_t last_opened;
	uint64_t reads_seen;
};

static inline bool is_open(const struct account *account, owner_id owner)
{
	return owner && account->balance >> BALANCE_BITS == owner;
}

/* Hold the lock. */
void demand_forget(struct quotas *quotas, struct account *account);
void demand_start(struct quotas *quotas);
