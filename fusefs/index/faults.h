/*
 * Contains the crashes that a damaged index can cause, since LMDB trusts its pages.
 *
 * A reader changes nothing, so a signal handler jumps out of it and the read fails. A writer may
 * have overrun the heap, so the process has to die. The handler first renames the file, so that the
 * next worker starts a new index and does not crash on the same page.
 */
#pragma once

#include <lmdb.h>

/* The index file's name, and the name that it gets when a writer crashes. */
#define INDEX_NAME "index.mdb"
#define CRASHED_NAME INDEX_NAME ".crashed"

/* Installs the handlers. Signals that the index did not cause go on to the previous handlers. */
void faults_install(void);

/*
 * Returns the result of `run`, or MDB_CORRUPTED if it crashes. A crash skips all cleanup, so `run`
 * must not hold a lock while it touches a mapped page.
 */
int faults_catch(int (*run)(void *), void *context);

/* For mdb_env_set_assert(): inside faults_catch(), a failed LMDB assertion counts as a crash. */
MDB_assert_func faults_on_assertion;

/*
 * Call these on one thread, around a write transaction on the index in `directory`. If the
 * transaction loops, a CPU timer aborts the process.
 */
void faults_begin_write(int directory);
void faults_end_write(void);
