//! Comparing data with data, row by row.

use super::{
    difference::{Found, Listing, Order},
    explain, Change, ColumnChange, Comparison, Difference, Value,
};
use crate::{
    description::Description,
    digest,
    format::json,
    keys,
    names::{self, Name, Pairing},
    plan::{Matching, Plan, Role},
    progress::{Progress, Stopped},
    source::{Data, Kind, Rows, Unread},
    spill::{self, groups::Groups, record, record::Record, Partition},
    threads, Options,
};
use anyhow::Result;
use std::{collections::HashMap, sync::Arc};

/// A plan for each side. If one is a database and no key is given, its key serves for both.
fn plan(options: &Options, sides: &[Data; 2], show: bool) -> Result<[Plan; 2]> {
    let mut options = options.clone();
    let own = sides.each_ref().map(|side| side.key(&options));
    if let [Ok(old), Ok(new)] = &own {
        if !old.is_empty() && !new.is_empty() {
            keys::check_same(old, new)?;
        }
    }
    if let Some(keys) = own.into_iter().flatten().find(|keys| !keys.is_empty()) {
        options.keys = keys;
    }
    let mut plans = [
        Plan::new(&options, &sides[0])?,
        Plan::new(&options, &sides[1])?,
    ];
    let candidates = plans.each_ref().map(|plan| {
        let mut names = plan.candidates();
        names.retain(|name| !plan.is_index(name));
        names
    });
    let pairing = Pairing::new(&candidates[0], &candidates[1], options.cleaning.normalize);
    let is_number =
        |name: &Name| std::str::from_utf8(name).is_ok_and(|it| it.parse::<f64>().is_ok());
    let guessed = !options.header && sides.iter().all(|side| side.kind == Kind::Delimited);
    anyhow::ensure!(
        !(guessed && plans[0].keys.is_empty() && candidates[0].iter().any(is_number)) || pairing.respelled().next().is_none(),
        "the first lines differ, and may be rows: give --no-header if they are, or --header if they \
         hold the column names"
    );
    // A later object may have a member that the first ones lack.
    let open = sides.iter().any(|side| side.kind == Kind::Json);
    for (side, plan) in plans.iter_mut().enumerate() {
        let pairs = pairing
            .pairs
            .iter()
            .filter(|[old, new]| !open || old == new || plan.keys.is_empty());
        let compared = pairs.map(|pair| (pair[side].clone(), Role::Compared(pair[0].clone())));
        let alone = pairing.only[side]
            .iter()
            .filter(|name| !open && !name.is_empty());
        let index = plan.columns.iter().filter(|name| plan.is_index(name));
        let alone = alone.chain(index).map(|name| (name.clone(), Role::Alone));
        plan.matching = Matching::Data(compared.chain(alone).collect());
        (plan.keeps_values, plan.keeps_folded) = (show, false);
    }
    Ok(plans)
}

/// Both at once. If one fails, the other stops.
fn read(sides: [Data; 2], plans: &[Plan; 2], progress: &Progress) -> Result<[Rows; 2]> {
    let read = |(data, plan): (Data, &Plan)| data.read(plan).inspect_err(|_| progress.stop());
    let mut results = threads::each(sides.into_iter().zip(plans), read);
    let (new, old) = (results.remove(1), results.remove(0));
    match (old, new) {
        (Err(old), Err(new)) if old.is::<Stopped>() => Err(new),
        (old, new) => Ok([old?, new?]),
    }
}

/// What becomes of each column, once both sides have been read.
struct Settlement {
    /// For each side, by a column's own name: the name that it is compared under, if it is.
    names: [HashMap<Name, Option<Name>>; 2],
    /// For each side, by the id of an unsettled column: what its hash is multiplied by.
    weights: [Vec<(u64, u64)>; 2],
}

impl Settlement {
    fn new(plans: &[Plan; 2], sides: &[Rows; 2], comparison: &mut Comparison) -> Self {
        let (mut names, mut open): ([HashMap<_, _>; 2], [Vec<Name>; 2]) = Default::default();
        let mut respelled = Vec::new();
        for (side, rows) in sides.iter().enumerate() {
            for column in &rows.tally.columns {
                let name = column.name.clone();
                match &column.role {
                    Role::Unused => {}
                    Role::Compared(shared) => {
                        respelled.extend((*shared != name).then(|| [shared.clone(), name.clone()]));
                        names[side].insert(name, Some(shared.clone()));
                    }
                    Role::Alone if plans[side].is_index(&name) => {
                        comparison.notes.push(explain::index_left_out(&rows.name));
                    }
                    Role::Alone | Role::Unsettled(_) => open[side].push(name),
                }
            }
        }
        let pairing = Pairing::new(&open[0], &open[1], plans[0].cleaning.normalize);
        let key_pairs = plans[0].key_columns.iter().zip(&plans[1].key_columns);
        let key_pairs = key_pairs
            .filter(|(old, new)| old != new)
            .map(|(old, new)| [old.clone(), new.clone()]);
        respelled.extend(key_pairs.chain(pairing.respelled().cloned()));
        comparison
            .notes
            .extend(explain::respelled(respelled.iter(), explain::MATCHED));
        for (side, rows) in sides.iter().enumerate() {
            let pairs = pairing
                .pairs
                .iter()
                .map(|pair| (pair[side].clone(), Some(pair[0].clone())));
            names[side].extend(pairs);
            let other = &sides[1 - side].tally;
            for column in rows
                .tally
                .columns
                .iter()
                .filter(|it| pairing.only[side].contains(&it.name))
            {
                // A member of only some objects is a change to those, and no column.
                let is_column = rows.tally.is_everywhere(column) && !other.partial;
                names[side].insert(
                    column.name.clone(),
                    (!is_column).then(|| column.name.clone()),
                );
                if is_column && !other.columns.is_empty() {
                    comparison.columns[side].push(column.name.clone());
                }
            }
        }
        comparison
            .notes
            .extend(explain::one_sided(&comparison.columns, explain::LEFT_OUT));
        let weights = names.each_ref().map(|names| {
            let weight =
                |shared: &Option<Name>| shared.as_ref().map_or(0, |it| record::column_id(it) | 1);
            let mut weights: Vec<_> = (names
                .iter()
                .map(|(own, shared)| (record::column_id(own), weight(shared))))
            .collect();
            weights.sort_unstable();
            weights
        });
        Self { names, weights }
    }

    #[inline(always)]
    fn fields(&self, side: usize, record: &Record<'_>) -> u64 {
        let weights = &self.weights[side];
        record.settled(|id| {
            weights
                .binary_search_by_key(&id, |it| it.0)
                .map_or(id | 1, |at| weights[at].1)
        })
    }

    /// The values of a record that are compared, by the names that they are compared under.
    fn values<'a>(
        &'a self,
        side: usize,
        plan: &'a Plan,
        record: Option<&Record<'a>>,
    ) -> Vec<(&'a [u8], Option<&'a [u8]>)> {
        let values = record
            .map(|record| record.values(&plan.columns))
            .unwrap_or_default();
        let renamed =
            values
                .into_iter()
                .filter_map(|(own, value)| match self.names[side].get(own) {
                    Some(shared) => Some((shared.as_deref()?, value)),
                    None => Some((own, value)),
                });
        renamed.collect()
    }

    /// The columns in which two records differ, of which one may be missing; if those are wanted.
    fn changes<'a>(
        &'a self,
        plans: &'a [Plan; 2],
        records: [Option<&Record<'a>>; 2],
    ) -> Vec<ColumnChange<'a>> {
        if !plans[0].keeps_values {
            return Vec::new();
        }
        let [old, mut new] = [0, 1].map(|side| self.values(side, &plans[side], records[side]));
        let (cleaning, mut scratch) = (plans[0].cleaning, [Vec::new(), Vec::new()]);
        let shown = |value: Option<&'a [u8]>| match cleaning.typed {
            true => Value::from(value.map(json::unmarked)),
            false => value.into(),
        };
        let change = |name, values| ColumnChange {
            name,
            values,
            certain: true,
        };
        let mut changes = Vec::new();
        for (name, before) in old {
            let [a, b] = &mut scratch;
            match new
                .iter()
                .position(|it| it.0 == name)
                .map(|at| new.remove(at).1)
            {
                Some(after) if cleaning.value(before, a) == cleaning.value(after, b) => {}
                after => changes.push(change(
                    name,
                    [shown(before), after.map_or(Value::Absent, shown)],
                )),
            }
        }
        changes.extend(
            new.into_iter()
                .map(|(name, after)| change(name, [Value::Absent, shown(after)])),
        );
        changes
    }
}

/// Matches the rows of one partition.
fn join(
    (groups, found): &mut (Groups, Found),
    sides: &[Partition<'_>],
    plans: &[Plan; 2],
    settlement: &Settlement,
) -> Result<()> {
    groups.begin(sides);
    for (side, partition) in sides.iter().enumerate() {
        partition.for_each(|mut record| {
            record.fields = settlement.fields(side, &record);
            let Some(old) = groups.add(side, &record) else {
                return Ok(());
            };
            let columns = settlement.changes(plans, [Some(&old), Some(&record)]);
            let (change, key) = (Change::Changed, record.key);
            found.push(
                &Difference {
                    change,
                    key,
                    key_hash: None,
                    columns,
                },
                1,
            )
        })?;
    }
    for (record, [old, new]) in groups.iter().filter(|(_, [old, new])| old != new) {
        let mut columns =
            settlement.changes(plans, [old > 0, old == 0].map(|it| it.then_some(&record)));
        // A row that has gained copies was stored from the old side.
        if old > 0 && new > old {
            columns
                .iter_mut()
                .for_each(|column| column.values.reverse());
        }
        let (change, key) = (Change::only_on(usize::from(new > old)), record.key);
        found.push(
            &Difference {
                change,
                key,
                key_hash: None,
                columns,
            },
            old.abs_diff(new),
        )?;
    }
    Ok(())
}

pub fn compare(
    options: &Options,
    sides: [Unread; 2],
    show: bool,
    progress: &Arc<Progress>,
) -> Result<Comparison> {
    let [old, new] = sides;
    let open = |side, unread| Data::new(unread, options.reading(side, 2)?, progress);
    let sides = [open(0, old)?, open(1, new)?];
    options.check_use(&[sides[0].kind, sides[1].kind])?;
    let plans = plan(options, &sides, show)?;
    let sides = read(sides, &plans, progress)?;
    digest::check_choice(
        options,
        &[(&plans[0], &sides[0]), (&plans[1], &sides[1])],
        progress,
    )?;
    digest::ensure_columns(&sides[0], &plans[0])?;

    let escaped_keys = sides.iter().any(|rows| rows.kind == Kind::Redis);
    let mut comparison = Comparison {
        escaped_keys,
        ..Comparison::default()
    };
    let settlement = Settlement::new(&plans, &sides, &mut comparison);
    let keyed = !plans[0].keys.is_empty();
    let shared = sides[0]
        .tally
        .columns
        .iter()
        .filter_map(|column| match &column.role {
            Role::Compared(name) => Some(name.clone()),
            _ => None,
        });
    let order = Order::new((!keyed).then_some(&shared.collect()));
    let states = spill::visit(
        &[&sides[0].spill, &sides[1].spill],
        progress,
        || {
            (
                Groups::new(keyed),
                Found::new(threads::count(), order.clone()),
            )
        },
        |state, sides| join(state, sides, &plans, &settlement),
    )?;
    for (side, rows) in sides.iter().enumerate() {
        rows.check_repeats(
            &plans[side],
            states.iter().map(|state| &state.0.repeats[side]),
        )?;
    }
    comparison.listing = Listing(states.into_iter().map(|state| state.1).collect());

    let [old, new] = [0, 1].map(|side| {
        let name = |own: &Name, _: &Role| settlement.names[side].get(own).cloned().flatten();
        Description::new(&plans[side], &sides[side].tally, false, name)
    });
    if explain::needs_reason(&comparison, [Some(&old), Some(&new)]) {
        comparison.notes.extend(explain::checksums([&old, &new]));
        for (own, other) in [(&old, &new), (&new, &old)] {
            let members = own
                .columns
                .iter()
                .flatten()
                .filter(|it| other.checksum(it).is_none());
            let members: Vec<_> = members.filter(|_| other.checksums.is_some()).collect();
            let note = || {
                format!(
                    "only one side has {}, in some of its rows",
                    names::list(&members)
                )
            };
            comparison.notes.extend((!members.is_empty()).then(note));
        }
    }
    if !comparison.listing.is_empty() && !options.quiet && plans[0].cleaning.is_idle() {
        let sides = sides.each_ref().map(|rows| (&*rows.name, &rows.tally));
        comparison.notes.extend(explain::habits(sides));
    }
    Ok(comparison)
}
