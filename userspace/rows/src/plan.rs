//! Which columns of a source count, and under which names.

use crate::{
    keys,
    names::{self, Name},
    source::{Data, Kind},
    value::Cleaning,
    Options,
};
use anyhow::{Context, Result};
use std::collections::HashMap;

#[derive(Clone, PartialEq, Eq)]
pub enum Role {
    /// Left out by the options, or a part of the key.
    Unused,
    /// Left out because the other side lacks it.
    Alone,
    /// Goes into the row's hash, under this name.
    Compared(Name),
    /// Hashed under this name, but kept apart until all columns of both sides are known.
    Unsettled(Name),
}

impl Role {
    /// The name that its values are hashed under, if they are.
    pub fn seed(&self) -> Option<&Name> {
        match self {
            Self::Compared(name) | Self::Unsettled(name) => Some(name),
            Self::Unused | Self::Alone => None,
        }
    }
}

/// What the columns are held against.
pub enum Matching {
    /// Nothing: each has its own name.
    Own,
    /// The columns of a digest, whose names are taken over. Others may be kept apart.
    Digest { columns: Vec<Name>, apart: bool },
    /// The other side's data, with a role for each column that is known from the start.
    Data(HashMap<Name, Role>),
}

/// The names after `--ignore` or `--columns`.
pub struct Choice(Vec<(String, bool)>);

impl Choice {
    /// A name that is exactly that of one of `columns` means no other.
    fn new(given: &[String], columns: &[Name], normalize: bool) -> Self {
        let is_name = |name: &str| names::find(columns, name.as_bytes(), normalize).is_some();
        let with_exactness = |name: String| {
            let exact = columns.iter().any(|it| it == name.as_bytes());
            (name, exact)
        };
        Self(
            (keys::split_lists(given, is_name)
                .into_iter()
                .map(with_exactness))
            .collect(),
        )
    }

    fn has(&self, column: &[u8], normalize: bool) -> bool {
        self.0.iter().any(|(name, exact)| match exact {
            true => name.as_bytes() == column,
            false => names::fold(name.as_bytes(), normalize) == names::fold(column, normalize),
        })
    }

    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(|it| it.0.clone()).collect()
    }
}

pub struct Plan {
    /// Empty if whole rows are compared.
    pub keys: Vec<String>,
    pub cleaning: Cleaning,
    pub only: Choice,
    pub ignored: Choice,
    /// The columns that are known from the start.
    pub columns: Vec<Name>,
    /// Those that are a part of the key.
    pub key_columns: Vec<Name>,
    pub matching: Matching,
    /// Whether each record keeps its row's values.
    pub keeps_values: bool,
    /// Whether a record also keeps its row as the first release read it, where that differs.
    pub keeps_folded: bool,
}

impl Plan {
    /// For `data` by itself.
    pub fn new(options: &Options, data: &Data) -> Result<Self> {
        let (cleaning, columns) = (options.cleaning, data.columns.clone());
        let given = data.key(options).with_context(|| data.name.clone())?;
        let (keys, key_columns) = match keys::find(&given, &columns, cleaning.normalize) {
            Ok(parts) => {
                let whole = parts.iter().filter(|part| part.path.is_none());
                let whole = whole.map(|part| columns[part.column].clone()).collect();
                (parts.into_iter().map(|part| part.name).collect(), whole)
            }
            // Its first row, if there is one, gets the error.
            Err(_) if data.kind == Kind::Json => (keys::split_lists(&given, |_| false), Vec::new()),
            Err(name) => anyhow::bail!(
                "{}: there is no column {name:?} among {}: give one of those as --key",
                data.name,
                names::list(&columns)
            ),
        };
        keys::check_distinct(&keys)?;
        Ok(Self {
            keeps_folded: cleaning.is_idle() && !keys.is_empty(),
            keys,
            cleaning,
            only: Choice::new(&options.columns, &columns, cleaning.normalize),
            ignored: Choice::new(&options.ignore, &columns, cleaning.normalize),
            columns,
            key_columns,
            matching: Matching::Own,
            keeps_values: false,
        })
    }

    pub fn is_chosen(&self, column: &[u8]) -> bool {
        let normalize = self.cleaning.normalize;
        (self.only.0.is_empty() || self.only.has(column, normalize))
            && !self.ignored.has(column, normalize)
    }

    /// The known columns that are chosen and not in the key.
    pub fn candidates(&self) -> Vec<Name> {
        let counts = |name: &&Name| self.is_chosen(name) && !self.key_columns.contains(name);
        self.columns.iter().filter(counts).cloned().collect()
    }

    /// Whether the values at one place among `columns` need to be read.
    #[cfg(any(feature = "parquet", feature = "postgres"))]
    pub fn needs(&self, columns: &[Name], at: usize) -> bool {
        let parts = keys::find(&self.keys, columns, self.cleaning.normalize);
        parts.is_ok_and(|parts| parts.iter().any(|part| part.column == at))
            || self.role(&columns[at]).seed().is_some()
    }

    /// Whether this is the column of row numbers that pandas or R writes, and was not asked for.
    pub fn is_index(&self, name: &[u8]) -> bool {
        let unnamed = name.is_empty() && self.columns.first().is_some_and(Vec::is_empty);
        (unnamed || name == b"__index_level_0__") && !self.only.has(name, false)
    }

    pub fn own_name(&self, column: &[u8]) -> Name {
        match self.cleaning.normalize {
            true => names::fold(column, true),
            false => column.into(),
        }
    }

    /// The role of a column that is not in the key.
    pub fn role(&self, column: &[u8]) -> Role {
        let normalize = self.cleaning.normalize;
        if !self.is_chosen(column) {
            return Role::Unused;
        }
        match &self.matching {
            Matching::Own => Role::Compared(self.own_name(column)),
            Matching::Digest { columns, apart } => {
                // A name that another column has exactly is not free.
                let is_free = |name: &&Name| *name == column || !self.columns.contains(name);
                let found = names::find(columns, column, normalize).map(|at| &columns[at]);
                match found.filter(is_free) {
                    Some(name) => Role::Compared(name.clone()),
                    None if *apart => Role::Unsettled(self.own_name(column)),
                    None => Role::Compared(self.own_name(column)),
                }
            }
            Matching::Data(roles) => (roles.get(column).cloned())
                .unwrap_or_else(|| Role::Unsettled(names::fold(column, normalize))),
        }
    }
}
