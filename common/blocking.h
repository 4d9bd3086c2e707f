/*
 * Lets a thread pool stay small. A pool thread that is about to wait for storage or for another
 * request says so, and the pool makes sure that some other thread takes the next request.
 */
#pragma once

/* Sets this thread's hook, which is called at most once. */
void blocking_arm(void (*hook)(void));

void about_to_block(void);
