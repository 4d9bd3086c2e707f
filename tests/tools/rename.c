/* renameat2() for shell tests: mv hides its flags, and falls back when they are refused. */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

int main(int argc, char **argv)
{
	unsigned int flags = 0;

	if (argc == 4 && !strcmp(argv[1], "exchange"))
		flags = RENAME_EXCHANGE;
	else if (argc == 4 && !strcmp(argv[1], "noreplace"))
		flags = RENAME_NOREPLACE;
	else if (argc != 4 || strcmp(argv[1], "replace") != 0)
		errx(2, "usage: rename replace|noreplace|exchange FROM TO");
	if (renameat2(AT_FDCWD, argv[2], AT_FDCWD, argv[3], flags))
		err(1, "%s", argv[2]);
	return 0;
}
