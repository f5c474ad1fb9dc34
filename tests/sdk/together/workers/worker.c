#include <atomik_edge_pump_flow_meter.h>
#include <inttypes.h>
#include <libatomik.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define METER(name) atomik_edge_pump_flow_meter_##name
#define CONSTANT(name) ATOMIK_EDGE_PUMP_FLOW_METER_##name
#define IS(word, text) (strcmp(word, text) == 0)

// On a little-endian machine, every field's value is the start of these words.
static union {
  uint8_t alarms;
  uint32_t rate;
  uint64_t pulses;
  atomik_u128_t serial;
  atomik_u256_t samples;
} value;

#define FIELD(name, NAME)                                          \
  if (IS(field, #name))                                            \
  return IS(verb, "load")          ? METER(load_##name)(meter, value.name)         \
         : IS(verb, "accumulate")  ? METER(accumulate_##name)(meter, value.name)   \
         : IS(verb, "reconstruct") ? METER(reconstruct_##name)(meter, &value.name) \
         : IS(verb, "swap")        ? METER(swap_##name)(meter, &value.name)        \
         : IS(verb, "rollback")    ? METER(rollback_##name)(meter, steps)          \
                                   : METER(is_accumulator_zero)(meter, CONSTANT(FIELD_##NAME))

static int answer(METER(t) * meter, const char *verb, const char *field, size_t steps) {
  FIELD(alarms, ALARMS);
  FIELD(pulses, PULSES);
  FIELD(rate, RATE);
  FIELD(samples, SAMPLES);
  FIELD(serial, SERIAL);
  if (IS(verb, "rollback"))
    return METER(rollback)(meter, steps);
  return METER(is_accumulator_zero)(meter, CONSTANT(ALL_FIELDS));
}

int main(void) {
  atomik_store_t *store;
  METER(t) *meter = NULL;
  char line[200];
  if (atomik_store_from_env(&store) != ATOMIK_OK)
    return 1;
  while (fgets(line, sizeof line, stdin)) {
    char verb[20] = "", field[70] = "", text[70] = "";
    uint64_t *words = value.samples.words;
    int status = 0;
    memset(&value, 0, sizeof value);
    sscanf(line, "%19s %69s %69s", verb, field, text);
    sscanf(text, "%16" SCNx64 "%16" SCNx64 "%16" SCNx64 "%16" SCNx64, words + 3, words + 2, words + 1, words);
    if (IS(verb, "private") || IS(verb, "bind"))
      METER(free)(meter);
    if (IS(verb, "private"))
      meter = METER(new)();
    else if (IS(verb, "bind"))
      status = METER(bind)(store, field, &meter);
    else
      status = answer(meter, verb, field, strtoul(text, NULL, 10));

    if (status == CONSTANT(ERROR_LAYOUT))
      puts("layout");
    else if (status == CONSTANT(ERROR_OVERWRITTEN))
      puts("overwritten");
    else if (status < 0)
      printf("error %s\n", atomik_last_error());
    else if (IS(verb, "rollback") || IS(verb, "zero"))
      printf("%d\n", status);
    else if (IS(verb, "reconstruct") || IS(verb, "swap"))
      printf("%016" PRIx64 "%016" PRIx64 "%016" PRIx64 "%016" PRIx64 "\n", words[3], words[2], words[1], words[0]);
    else
      puts("ok");
    fflush(stdout);
  }
  METER(free)(meter);
  atomik_store_close(store);
  return 0;
}
