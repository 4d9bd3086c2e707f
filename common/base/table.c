/* A chained hash table, which doubles whenever it has as many entries as buckets. */
#include "common/base/table.h"

/* Multiplicative (Fibonacci) hashing, so that keys may be consecutive numbers. */
static size_t bucket_of(const struct table *table, uint64_t key)
{
	return (key * 0x9e3779b97f4a7c15 >> 32) & (table->bucket_count - 1);
}

static void grow(struct table *table)
{
	struct table larger = { .bucket_count = MAX(8, 2 * table->bucket_count) };

	larger.buckets = must_alloc(larger.bucket_count * sizeof(struct table_link *));
	for (struct table_link *link = table_next(table, NULL), *next; link; link = next) {
		next = table_next(table, link);
		table_insert(&larger, link, link->key);
	}
	table_clear(table);
	*table = larger;
}

void table_insert(struct table *table, struct table_link *link, uint64_t key)
{
	struct table_link **bucket;

	if (table->count == table->bucket_count)
		grow(table);
	bucket = &table->buckets[bucket_of(table, key)];
	*link = (struct table_link){ .next = *bucket, .key = key };
	*bucket = link;
	table->count++;
}

void table_remove(struct table *table, struct table_link *link)
{
	struct table_link **place = &table->buckets[bucket_of(table, link->key)];

	while (*place != link)
		place = &(*place)->next;
	*place = link->next;
	table->count--;
}

static struct table_link *first_with_key(struct table_link *link, uint64_t key)
{
	while (link && link->key != key)
		link = link->next;
	return link;
}

struct table_link *table_find(const struct table *table, uint64_t key)
{
	return table->count ? first_with_key(table->buckets[bucket_of(table, key)], key) : NULL;
}

struct table_link *table_find_next(const struct table_link *link)
{
	return first_with_key(link->next, link->key);
}

struct table_link *table_next(const struct table *table, const struct table_link *link)
{
	if (link && link->next)
		return link->next;
	for (size_t i = link ? bucket_of(table, link->key) + 1 : 0; i < table->bucket_count; i++)
		if (table->buckets[i])
			return table->buckets[i];
	return NULL;
}

void table_clear(struct table *table)
{
	free(table->buckets);
	*table = (struct table){ 0 };
}
