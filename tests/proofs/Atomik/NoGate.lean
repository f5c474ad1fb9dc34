import Atomik.Gate

/-!
# Without the gate, a read can give a state that never existed

The reader passes CPU 0. A writer ACCUMs 1 there and returns, and then ACCUMs 2 on CPU 1. The reader
passes CPU 1 and gives 2, though the context went from 0 to 1 to 3.
-/
namespace Atomik

/-- Thread 0 reads `seen`, while thread 1 makes two ACCUMs, one after the other. -/
def readBesideTwoWrites (seen : Word) : List Event := [
  .call 0 [(0, .read)],
  .call 1 [(0, .accum 1)], .ret 1 (.ok []),
  .call 1 [(0, .accum 2)], .ret 1 (.ok []),
  .ret 0 (.ok [seen])]

/-- All that an ideal table can be after the first `n` of those events, if the read is to give 2. -/
def Possible (n : Nat) (c : Context) (status : Thread → Status) : Prop :=
  (∀ t, 2 ≤ t → status t = .idle) ∧
  (status 0 = .idle ∨ status 0 = .called [(0, .read)] ∨
    ∃ seen, seen ≠ 2 ∧ status 0 = .acted (.ok [seen])) ∧
  match n with
  | 0 | 1 => c = ⟨0, 0⟩ ∧ status 1 = .idle
  | 2 => c = ⟨0, 0⟩ ∧ status 1 = .called [(0, .accum 1)] ∨ c = ⟨0, 1⟩ ∧ status 1 = .acted (.ok [])
  | 3 => c = ⟨0, 1⟩ ∧ status 1 = .idle
  | 4 => c = ⟨0, 1⟩ ∧ status 1 = .called [(0, .accum 2)] ∨ c = ⟨0, 3⟩ ∧ status 1 = .acted (.ok [])
  | 5 => c = ⟨0, 3⟩ ∧ status 1 = .idle
  | _ => False

theorem next_event {history all : List Event} {event} (h : history ++ [event] <+: all) :
    history <+: all ∧ all[history.length]? = some event := by
  obtain ⟨rest, rfl⟩ := h
  simp

theorem possible {history table status} (ideal : Ideal .empty history table status)
    (begins : history <+: readBesideTwoWrites 2) : Possible history.length (table 0) status := by
  induction ideal with
  | start => simp [Possible, Table.empty, Context.clean]
  | @call history _ _ _ _ _ h ih | @ret history _ _ _ _ _ h ih =>
    obtain ⟨earlier, event⟩ := next_event begins
    have ih := ih earlier
    rw [List.length_append]
    generalize history.length = n at ih event
    rcases n with _ | _ | _ | _ | _ | _ | _ <;> simp [readBesideTwoWrites] at event <;>
      simp only [Possible, update, List.length_singleton] at ih ⊢ <;> grind
  | @act history table status t batch _ h ih =>
    obtain ⟨others, reader, writer⟩ := ih begins
    generalize history.length = n at writer
    rcases t with _ | _ | t
    · obtain rfl : batch = [(0, .read)] := by grind
      have real : (table 0).state ≠ 2 := by
        have : table 0 = ⟨0, 0⟩ ∨ table 0 = ⟨0, 1⟩ ∨ table 0 = ⟨0, 3⟩ := by grind
        rcases this with e | e | e <;> rw [e] <;> decide
      exact ⟨by grind [update], .inr (.inr ⟨_, real, rfl⟩), writer⟩
    · refine ⟨by grind [update], reader, ?_⟩
      split at writer <;> simp [h] at writer <;>
        simp [writer, Table.apply, Action.run, update, Context.accum]
    · simp [others (t + 1 + 1) (Nat.le_add_left 2 t)] at h

theorem no_ideal_table_reads_2 : ¬ Linearizable .empty (readBesideTwoWrites 2) :=
  fun ⟨_, _, ideal⟩ => (possible ideal List.prefix_rfl).2.2

open Engine

/-- Shows that a lock is free, thread by thread. -/
local macro "free" : term => `(by intro t; rcases t with _ | _ | t <;> simp [update, new, Phase.holdsMutex])

theorem ungated_run : ∃ s, Reachable false .empty s ∧ s.history = readBesideTwoWrites 2 := by
  have s := Reachable.new (gated := false) (start := .empty)
  replace s := s.step (.addShard 0 free (by decide))
  replace s := s.step (.addShard 1 free (by decide))
  replace s := s.step (.call 0 [(0, .read)] rfl)
  replace s := s.step (.lockMutex 0 _ rfl free)
  replace s := s.step (.raiseGate 0 _ (fun _ => true) rfl (by simp))
  replace s := s.step (.visit 0 _ _ 0 0 rfl (by decide) free)
  replace s := s.step (.call 1 [(0, .accum 1)] rfl)
  replace s := s.step (.lockCpu 1 0 [(0, 1)] rfl (by decide) free)
  replace s := s.step (.passGate 1 _ _ _ 0 rfl nofun)
  replace s := s.step (.writeShard 1 _ _ _ rfl (by decide))
  replace s := s.step (.ret 1 _ rfl)
  replace s := s.step (.call 1 [(0, .accum 2)] rfl)
  replace s := s.step (.lockCpu 1 1 [(0, 2)] rfl (by decide) free)
  replace s := s.step (.passGate 1 _ _ _ 0 rfl nofun)
  replace s := s.step (.writeShard 1 _ _ _ rfl (by decide))
  replace s := s.step (.ret 1 _ rfl)
  replace s := s.step (.visit 0 _ _ 1 0 rfl (by decide) free)
  replace s := s.step (.run 0 _ _ rfl (by decide))
  replace s := s.step (.unlockMutex 0 _ rfl)
  replace s := s.step (.ret 0 _ rfl)
  exact ⟨_, s, by decide⟩

/-- The same model, with writers that ignore the gate, has a history that is not linearizable. -/
theorem not_linearizable_without_gate :
    ∃ s, Reachable false .empty s ∧ ¬ Linearizable .empty s.history :=
  let ⟨s, run, history⟩ := ungated_run
  ⟨s, run, history ▸ no_ideal_table_reads_2⟩

/-- The model with the gate is not linearizable merely for want of runs. Here the first write passes
the gate just before it rises and lands after that, and the second is turned back and waits. -/
theorem gate_lets_calls_overlap : ∃ s, Reachable true .empty s ∧ s.history = readBesideTwoWrites 1 := by
  have s := Reachable.new (gated := true) (start := .empty)
  replace s := s.step (.addShard 0 free (by decide))
  replace s := s.step (.call 0 [(0, .read)] rfl)
  replace s := s.step (.call 1 [(0, .accum 1)] rfl)
  replace s := s.step (.lockCpu 1 0 [(0, 1)] rfl (by decide) free)
  replace s := s.step (.passGate 1 _ _ _ 0 rfl fun _ => rfl)
  replace s := s.step (.lockMutex 0 _ rfl free)
  replace s := s.step (.raiseGate 0 _ (fun _ => true) rfl (by simp))
  replace s := s.step (.writeShard 1 _ _ _ rfl (by decide))
  replace s := s.step (.ret 1 _ rfl)
  replace s := s.step (.visit 0 _ _ 0 0 rfl (by decide) free)
  replace s := s.step (.call 1 [(0, .accum 2)] rfl)
  replace s := s.step (.lockCpu 1 0 [(0, 2)] rfl (by decide) free)
  replace s := s.step (.turnBack 1 _ _ _ rfl)
  replace s := s.step (.run 0 _ _ rfl (by decide))
  replace s := s.step (.lowerGate 0 _ (fun _ => false) rfl)
  replace s := s.step (.unlockMutex 0 _ rfl)
  replace s := s.step (.lockMutex 1 _ rfl free)
  replace s := s.step (.writeBase 1 [(0, 2)] rfl)
  replace s := s.step (.unlockMutex 1 _ rfl)
  replace s := s.step (.ret 1 _ rfl)
  replace s := s.step (.ret 0 _ rfl)
  exact ⟨_, s, by decide⟩

end Atomik
