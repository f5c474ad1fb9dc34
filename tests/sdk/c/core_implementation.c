/* SPDX-License-Identifier: MIT */
/* The one source file that a program for ATOMiK's header gives the definition. */
#define ATOMIK_IMPLEMENTATION
#include <atomik_core.h>

void free_elsewhere(atomik_table_t *table);
void free_elsewhere(atomik_table_t *table) { atomik_table_free(table); }
