//! Saying why rows differ, from what two descriptions record.

use super::{Change, Comparison};
use crate::{
    description::Description,
    names::{self, Name, Pairing},
    tally::{Tally, BUCKETS},
};

/// `column "a"` or `columns "a", "b"`, with the form of a verb that goes with it.
pub fn columns<T: AsRef<[u8]>>(names: &[T], one: &str, several: &str) -> String {
    match names.len() {
        1 => format!("column {} {one}", names::list(names)),
        _ => format!("columns {} {several}", names::list(names)),
    }
}

/// Of the columns that only the old side has and only the new, each followed by `effect`.
pub fn one_sided(only: &[Vec<Name>; 2], effect: &str) -> Vec<String> {
    let sides = (0..2).filter(|&side| !only[side].is_empty());
    let note = |side: usize| {
        let verb = Change::only_on(side).verb();
        format!("{} {verb}{effect}", columns(&only[side], "was", "were"))
    };
    sides.map(note).collect()
}

/// Of the columns that have another spelling on each side.
pub fn respelled<'a>(pairs: impl Iterator<Item = &'a [Name; 2]>, effect: &str) -> Option<String> {
    let (old, new): (Vec<_>, Vec<_>) = pairs.map(|[old, new]| (old, new)).unzip();
    let text = || {
        format!(
            "{} now spelled {}{effect}",
            columns(&old, "is", "are"),
            names::list(&new)
        )
    };
    (!old.is_empty()).then(text)
}

pub const MATCHED: &str = ", and matched all the same";
pub const LEFT_OUT: &str = ", so only the columns that both sides have are compared";

pub fn index_left_out(side: &str) -> String {
    format!("{side} has an index column with no name, which is left out")
}

/// Whether the list is so long that it needs a reason.
pub fn needs_reason(comparison: &Comparison, sides: [Option<&Description>; 2]) -> bool {
    let rows = sides
        .iter()
        .flatten()
        .filter_map(|it| Some(it.checksums.as_ref()?.row_count()));
    let count = |change| comparison.listing.count(change);
    let differing = count(Change::Changed) + count(Change::Added).min(count(Change::Removed));
    comparison.overflow.is_some() || rows.min().is_some_and(|rows| 2 * differing > rows)
}

/// The columns that both have, and whose checksums differ in one of `buckets`.
pub fn differing<'a>([old, new]: [&'a Description; 2], buckets: &[usize]) -> Vec<&'a Name> {
    let differs = |name: &&Name| {
        let both = old.checksum(name).zip(new.checksum(name));
        both.is_some_and(|(old, new)| buckets.iter().any(|&at| old[at] != new[at]))
    };
    old.columns.iter().flatten().filter(differs).collect()
}

/// What the checksums say about the columns that both sides have.
pub fn checksums(sides: [&Description; 2]) -> Option<String> {
    let (old, new) = (sides[0].checksums.as_ref()?, sides[1].checksums.as_ref()?);
    let same_keys = |&at: &usize| (old.rows[at], old.keys[at]) == (new.rows[at], new.keys[at]);
    let clean: Vec<_> = (0..BUCKETS).filter(same_keys).collect();
    let (sample, all) = (
        clean.iter().map(|&at| old.rows[at]).sum::<u64>(),
        clean.len() == BUCKETS,
    );
    let (old_rows, new_rows) = (old.row_count(), new.row_count());
    let counts = format!("the old side has {old_rows} rows and the new {new_rows}");
    if sample == 0 && sides[0].keys.is_empty() {
        return Some(format!(
            "{counts}. With a --key, the columns that differ could be named"
        ));
    } else if sample == 0 {
        return Some(format!(
            "{counts}, and their keys differ widely. If those are only spelled in two ways, try \
             --trim or --normalize"
        ));
    }
    let found = match &differing(sides, &clean)[..] {
        [] => "no column that both sides have differs".into(),
        names => format!("only {}", columns(names, "differs", "differ")),
    };
    Some(match (all, sides[0].keys.is_empty()) {
        (true, true) => format!("both sides have as many rows, and {found}"),
        (true, false) => format!("both sides have the same keys, and {found}"),
        (false, _) => {
            format!("{counts}. In a sample of {sample} of the keys that both have, {found}")
        }
    })
}

/// The options and columns that make rows differ whatever their values are.
pub fn setup(names: [&str; 2], sides: [&Description; 2], pairing: &Pairing) -> Vec<String> {
    let mut notes = Vec::new();
    if sides[0].cleaning != sides[1].cleaning {
        let [old, new] = sides.map(|side| match &side.cleaning.flags()[..] {
            [] => "no such option".into(),
            flags => flags.join(" "),
        });
        notes.push(format!(
            "{} was read with {old} and {} with {new}, so equal values may differ: use the same \
             options for both",
            names[0], names[1]
        ));
    }
    let effect = match sides.iter().all(|side| side.current) {
        true => ", which changes every row that has it",
        false => " since the digest in the table was made, unless its writers have done the same",
    };
    let cure = ". To compare the other columns, make each digest with --ignore";
    notes.extend(one_sided(&pairing.only, &format!("{effect}{cure}")));
    let cure = ". Make both digests with --normalize";
    notes.extend(respelled(pairing.respelled(), &format!("{effect}{cure}")));
    notes
}

/// Ways of saving a file that change its values.
pub fn habits(sides: [(&str, &Tally); 2]) -> Vec<String> {
    let mut notes = Vec::new();
    for ((name, own), (other_name, other)) in [(sides[0], sides[1]), (sides[1], sides[0])] {
        if own.has_empty_string && !other.has_empty_string && other.has_null {
            notes.push(format!(
                "{name} has empty strings, and {other_name} only NULLs. If its program writes the \
                 two alike, give --empty-as-null"
            ));
        }
        if own.has_converted_line_end && !other.has_converted_line_end {
            notes.push(format!(
                "{name} has CRLF or CR within values, which differs from LF. If its line ends were \
                 converted, give --normalize"
            ));
        }
    }
    notes
}
