# Reads the figures that docs/performance.md has. The samples are not in the repository, so the page is the
# only record of a section that was not run on this machine.

def figures_part: split("<!-- figures -->\n")[1] | split("<!-- end of figures -->")[0];

# The rows of a table, counted from 0, as arrays of cells. The last cell names the row's section.
def table_rows($number):
	[figures_part | split("\n\n")[] | select(startswith("|"))][$number] // ""
	| split("\n")[2:][] | split("|")[1:-1] | map(ltrimstr(" ") | rtrimstr(" "));

# An object with the machine of each section.
def machines:
	[figures_part | split("\n")[] | capture("^Measured on (?<machine>.*): (?<sections>`.*`)\\.$")
		| { key: (.sections | scan("[a-z]+")), value: .machine }] | from_entries;
