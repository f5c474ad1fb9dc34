import Lean.Elab.Command
import Lean.Util.CollectAxioms
import Atomik

/-!
Fails if anything in the library, or in this file, rests on an axiom other than Lean's standard
three. `sorry` and `native_decide` each show up as an axiom. Prints what the main theorems rest on.
-/
open Lean Elab Command Atomik

def standard : List Name := [``propext, ``Quot.sound, ``Classical.choice]

def mainTheorems : List Name := [
  ``accum_laws, ``any_order_any_shards, ``rollback_undoes_only_mine, ``merge_takes_all_deltas,
  ``each_delta_in_one_checkpoint, ``linearizable_with_gate, ``not_linearizable_without_gate,
  ``gate_lets_calls_overlap, ``replica_never_invents_a_state, ``replicas_converge,
  ``applied_at_most_once, ``highest_seq_is_applied]

elab "#audit" : command => do
  let env ← getEnv
  let modules := env.header.moduleNames.zip env.header.moduleData
  let library := modules.filter (·.1.getRoot == `Atomik) |>.flatMap (·.2.constNames)
  for name in library ++ env.constants.map₂.toArray.map (·.1) do
    for assumed in ← collectAxioms name do
      unless standard.contains assumed do logError s!"{name} rests on the axiom {assumed}"
  for name in mainTheorems do
    let assumed ← collectAxioms name
    IO.println (" ".intercalate (name.getString! :: (standard.filter assumed.contains).map toString))

#audit
