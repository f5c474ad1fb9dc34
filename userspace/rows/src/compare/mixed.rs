//! Comparing data with a digest: the data is read as the digest's was, and becomes one too.

use super::{
    digests::{self, AtHand, Summary},
    explain, Comparison, Request,
};
use crate::{
    description::Description,
    digest::{self, View},
    names::{self, Name},
    plan::{Matching, Plan, Role},
    progress::Progress,
    source::{Data, Kind, Rows, Unread},
    spill::record,
    Options,
};
use anyhow::{Context, Result};
use atomik::Digest;
use std::sync::Arc;

/// `options`, with whatever else the digest was made with.
fn adopt(options: &Options, summary: &Summary) -> Result<Options> {
    summary.check_columns(options)?;
    let mut options = options.clone();
    if let Some(description) = &summary.description {
        if options.keys.is_empty() && !options.no_key {
            options.keys.clone_from(&description.keys);
            options.no_key = description.keys.is_empty();
        }
        if options.columns.is_empty() {
            options.columns.clone_from(&description.only);
        }
        let more = description
            .ignored
            .iter()
            .filter(|name| !options.ignore.contains(name));
        options.ignore.extend(more.cloned().collect::<Vec<_>>());
        options.cleaning = options.cleaning.or(description.cleaning);
    }
    Ok(options)
}

/// The columns of `rows` that the digest lacks, by their own names. They are left out.
fn extra_columns<'a>(rows: &'a Rows, plan: &Plan) -> Vec<&'a Name> {
    let columns = rows
        .tally
        .columns
        .iter()
        .filter(|it| matches!(it.role, Role::Unsettled(_)));
    let whole = columns.filter(|it| rows.tally.is_everywhere(it) || plan.is_index(&it.name));
    whole.map(|column| &column.name).collect()
}

/// Says how the columns of the data, which is on `side`, were fitted to those of the digest.
fn note_columns(comparison: &mut Comparison, side: usize, rows: &Rows, plan: &Plan) {
    let (index, extra): (Vec<_>, Vec<_>) =
        (extra_columns(rows, plan).into_iter().cloned()).partition(|name| plan.is_index(name));
    let respelled = rows
        .tally
        .columns
        .iter()
        .filter_map(|column| match &column.role {
            Role::Compared(name) if *name != plan.own_name(&column.name) => {
                let mut pair = [name.clone(), name.clone()];
                pair[side].clone_from(&column.name);
                Some(pair)
            }
            _ => None,
        });
    let mut notes = Vec::from_iter(explain::respelled(
        respelled.collect::<Vec<_>>().iter(),
        explain::MATCHED,
    ));
    notes.extend(index.first().map(|_| explain::index_left_out(&rows.name)));
    let mut only = [Vec::new(), Vec::new()];
    only[side].clone_from(&extra);
    notes.extend(explain::one_sided(&only, explain::LEFT_OUT));
    comparison.columns[side].extend(extra);
    comparison.notes.splice(..0, notes);
}

pub fn compare(
    given: &Options,
    summary: Summary,
    (side, unread): (usize, Unread),
    request: Request,
    progress: &Arc<Progress>,
) -> Result<Comparison> {
    let options = adopt(given, &summary)?;
    let made_with = summary.description.as_ref().map(|it| it.cleaning);
    anyhow::ensure!(
        request.baseline.is_none() || made_with.is_none_or(|it| it == options.cleaning),
        "{} was made with other options for values, so unchanged rows would be listed: leave out the \
         new option, or remove that file and start anew",
        summary.name
    );
    let data = Data::new(unread, options.reading(side, 2)?, progress)?;
    options.check_use(&[data.kind])?;
    // If the digest's key does not fit a table, the first thing to know is that it has none itself.
    let mut plan = Plan::new(&options, &data)
        .or_else(|error| data.key(given).context(data.name.clone()).and(Err(error)))?;
    summary.check_key(&plan.keys)?;
    plan.keeps_values = request.show;
    if let Some(description) = &summary.description {
        plan.keeps_folded = false;
        if let Some(columns) = description.columns.clone() {
            // Writers may have added a column to a table. A row that is its own key cannot be
            // hashed both with a column and without.
            let both_ways = !plan.keys.is_empty() || request.baseline.is_none();
            plan.matching = Matching::Digest {
                columns,
                apart: description.current && both_ways,
            };
        }
    }
    let rows = data.read(&plan)?;
    let in_digest = summary
        .description
        .iter()
        .flat_map(|it| it.columns.iter().flatten());
    let mut checked = given.clone();
    checked.columns.retain(|name| {
        names::find(
            &in_digest.clone().collect::<Vec<_>>(),
            name.as_bytes(),
            true,
        )
        .is_none()
    });
    digest::check_choice(&checked, &[(&plan, &rows)], progress)?;

    let extra = extra_columns(&rows, &plan);
    let empty = Digest::with_key_bytes(summary.digest.capacity(), summary.digest.key_bytes())?;
    let folded = digest::was_folded(&rows, &plan).then(|| (View::Folded, empty.clone()));
    let without = View::Without(extra.iter().map(|name| record::column_id(name)).collect());
    let views = [(without, empty)].into_iter().chain(folded).collect();
    let (baseline, mut made) = match request.baseline {
        Some(empty) => {
            digest::make(&rows, &plan, empty, views, progress).map(|it| (Some(it.0), it.1))?
        }
        None => (None, digest::fill(&rows, &plan, views, progress)?),
    };
    let name = |own: &Name, role: &Role| role.seed().filter(|_| !extra.contains(&own)).cloned();
    let description = Description::new(&plan, &rows.tally, rows.kind == Kind::Redis, name);
    let own = Summary {
        name: rows.name.clone(),
        digest: made.remove(0),
        description: Some(Description {
            folded: made.pop(),
            ..description
        }),
    };
    let sides = if side == 0 {
        [own, summary]
    } else {
        [summary, own]
    };
    let at_hand = AtHand {
        side,
        rows: &rows,
        plan: &plan,
    };
    let mut comparison = digests::compare(sides, Some(at_hand), request.show)?;
    note_columns(&mut comparison, side, &rows, &plan);
    comparison.baseline = baseline;
    Ok(comparison)
}
