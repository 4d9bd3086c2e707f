/* The quotas' accounts: their memberships, weights, floors and charges. quotas.h has the design. */
#include <sys/mman.h>

#include "cache/accounts.h"

#define BALANCE_MASK (((uint64_t)1 << BALANCE_BITS) - 1)

struct quotas *quotas_create(void)
{
	/*
	 * mmap() gives aligned, zeroed memory, and the many pages that are never touched cost
	 * nothing.
	 */
	struct quotas *quotas = mmap(NULL, sizeof(*quotas), PROT_READ | PROT_WRITE,
				     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (quotas == MAP_FAILED)
		abort();
	pthread_mutex_init(&quotas->lock, NULL);
	demand_start(quotas);
	return quotas;
}

void quotas_destroy(struct quotas *quotas)
{
	for (size_t i = 0; i < ACCOUNTS; i++)
		demand_forget(quotas, &quotas->accounts[i]);
	curve_destroy(quotas->curve);
	pthread_mutex_destroy(&quotas->lock);
	munmap(quotas, sizeof(*quotas));
}

void quotas_set_room(struct quotas *quotas, uint64_t bytes)
{
	/* After a large cut, the old allotments would protect blocks that there is no room for. */
	if (bytes < atomic_exchange(&quotas->room, bytes) / 8 * 7)
		for (size_t i = 0; i < ACCOUNTS; i++)
			quotas->accounts[i].allotted = 0;
}

owner_id quotas_open(struct quotas *quotas)
{
	WITH_LOCK(&quotas->lock);

	/*
	 * Accounts are used round-robin, so that an owner_id recurs as late as possible. Blocks of
	 * its earlier user may still be cached.
	 */
	for (size_t tries = 1; tries < ACCOUNTS; tries++) {
		size_t number = quotas->last_opened = quotas->last_opened % (ACCOUNTS - 1) + 1;
		struct account *account = &quotas->accounts[number];

		if (account->balance)
			continue;
		account->last_owner =
			account->last_owner ? account->last_owner + ACCOUNTS : (int)number;
		account->balance = (uint64_t)account->last_owner << BALANCE_BITS;
		return account->last_owner;
	}
	return NO_OWNER;
}

/* Sets an account's weight to the highest among its memberships, and updates the total. */
static void update_weight_locked(struct quotas *quotas, struct account *account)
{
	const struct membership *membership;
	unsigned int weight = 0;

	ASSERT_LOCKED(&quotas->lock);
	LIST_FOREACH(membership, &account->memberships, link)
		weight = MAX(weight, *membership->weight);
	quotas->total_weight += (uint64_t)weight - account->weight;
	account->weight = weight;
}

static void end_membership_locked(struct membership *membership)
{
	LIST_REMOVE(membership, link);
	membership->owner = NO_OWNER;
}

void quotas_close(struct quotas *quotas, owner_id owner)
{
	struct account *account = &quotas->accounts[owner % ACCOUNTS];
	WITH_LOCK(&quotas->lock);

	if (!is_open(account, owner))
		return;
	while (!LIST_EMPTY(&account->memberships))
		end_membership_locked(LIST_FIRST(&account->memberships));
	update_weight_locked(quotas, account);
	demand_forget(quotas, account);
	account->balance = 0;
}

bool quotas_join(struct quotas *quotas, struct membership *membership, owner_id owner)
{
	struct account *account = &quotas->accounts[owner % ACCOUNTS];
	WITH_LOCK(&quotas->lock);

	if (!membership->owner && is_open(account, owner)) {
		membership->owner = owner;
		LIST_INSERT_HEAD(&account->memberships, membership, link);
		update_weight_locked(quotas, account);
	}
	return membership->owner == owner;
}

void quotas_leave(struct quotas *quotas, struct membership *membership)
{
	WITH_LOCK(&quotas->lock);
	owner_id owner = membership->owner;

	if (owner) {
		end_membership_locked(membership);
		update_weight_locked(quotas, &quotas->accounts[owner % ACCOUNTS]);
	}
}

void quotas_reweigh(struct quotas *quotas)
{
	WITH_LOCK(&quotas->lock);

	for (size_t i = 0; i < ACCOUNTS; i++)
		update_weight_locked(quotas, &quotas->accounts[i]);
}

struct quota_usage quotas_usage(const struct quotas *quotas, owner_id owner)
{
	const struct account *account = &quotas->accounts[owner % ACCOUNTS];
	uint64_t balance = account->balance, weight = account->weight, total = quotas->total_weight;
	struct quota_usage quota = { 0 };

	if (!owner || balance >> BALANCE_BITS != owner)
		return quota;
	quota.bytes = balance & BALANCE_MASK;
	quota.rereads = account->rereads > ALL_REREADS / 16;
	if (weight) {
		quota.floor = quotas->room / 2 * weight / MAX(total, weight);
		quota.target = quota.floor + account->allotted;
	}
	return quota;
}

bool quotas_is_lighter(const struct quotas *quotas, owner_id taker, owner_id giver)
{
	struct quota_usage taking = quotas_usage(quotas, taker),
			   giving = quotas_usage(quotas, giver);
	/* Without a margin, equal readers would pass every block to and fro. */
	double margin = (double)taking.floor / 256 + BLOCK_BYTES;

	return taking.floor &&
	       (!giving.floor || ((double)taking.bytes + margin) / (double)taking.floor <
					 (double)giving.bytes / (double)giving.floor);
}

void quotas_charge(struct quotas *quotas, owner_id owner, int64_t bytes)
{
	_Atomic uint64_t *balance = &quotas->accounts[owner % ACCOUNTS].balance;
	uint64_t old = *balance;

	/* A block of an earlier owner by the same number was never charged to this one. */
	while (owner && old >> BALANCE_BITS == owner &&
	       (int64_t)(old & BALANCE_MASK) + bytes >= 0 &&
	       !atomic_compare_exchange_weak(balance, &old, old + bytes))
		;
}

void quotas_charge_image(struct quotas *quotas, uint16_t image, int64_t bytes)
{
	quotas->image_bytes[image] += bytes;
}

uint64_t quotas_image_bytes(const struct quotas *quotas, uint16_t image)
{
	return quotas->image_bytes[image];
}
