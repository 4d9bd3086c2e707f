/*
 * LMDB trusts its pages, so a damaged one can crash it. A reader changes nothing, and is simply
 * stopped. A writer may have overrun the heap, so the process dies, after it has moved the file out
 * of its successor's way.
 */
#pragma once

#include <lmdb.h>

/* What a writer's crash renames the index to. */
#define INDEX_NAME "index.mdb"
#define CRASHED_NAME INDEX_NAME ".crashed"

/* Signals that the index did not cause go to the handlers that were there before. */
void faults_install(void);

/* Returns what `run` does, or MDB_CORRUPTED if it crashes. It must hold no lock at a mapped page.
 */
int faults_catch(int (*run)(void *), void *context);

MDB_assert_func faults_on_assertion;

/* Bracket a write transaction on the index in this directory. One that spins is aborted. */
void faults_begin_write(int directory);
void faults_end_write(void);
