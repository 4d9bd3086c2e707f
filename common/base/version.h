#pragma once

#define VMCACHEFS_VERSION "0.1.0"
