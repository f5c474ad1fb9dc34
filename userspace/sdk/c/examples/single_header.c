/* SPDX-License-Identifier: MIT */
/* Private contexts and a fingerprint, with atomik_core.h alone: cc single_header.c */
#include <atomik_core.h>
#include <inttypes.h>
#include <stdio.h>

int main(void) {
  char settings[32] = "volume=7";
  atomik_fingerprint_t fp;
  atomik_ctx_t ctx;

  atomik_load(&ctx, 0xDEADBEEF);
  atomik_accum(&ctx, 0xFF);
  printf("state: %#" PRIx64 "\n", atomik_read(&ctx));
  atomik_accum(&ctx, 0xFF);
  printf("taken back: %#" PRIx64 "\n", atomik_read(&ctx));

  atomik_fp_load(&fp, settings, sizeof settings);
  settings[7] = '8';
  atomik_fp_update(&fp, settings, sizeof settings);
  printf("settings changed: %s\n", atomik_fp_changed(&fp) ? "yes" : "no");
  return 0;
}
