//! A table or view in PostgreSQL, read with one `COPY`, and so from one instant.

mod settings;
mod tls;

use super::{Kind, Part};
use crate::{
    format::{
        delimited::{self, Header},
        input::{Input, Voice},
    },
    names::Name,
    options::Reading,
    progress::Progress,
    sink::Sink,
    Options,
};
use anyhow::{ensure, Context, Result};
use postgres::{config::SslMode, error::SqlState, Client, Config};
use settings::Settings;
use std::{error::Error, io, sync::Arc};

/// These make equal values equal text on any server, and make it an error if row security would
/// hide rows.
const BEGIN: &str = "BEGIN READ ONLY;
    SET LOCAL TimeZone = 'UTC';
    SET LOCAL DateStyle = 'ISO';
    SET LOCAL IntervalStyle = 'postgres';
    SET LOCAL extra_float_digits = 3;
    SET LOCAL bytea_output = 'hex';
    SET LOCAL lc_monetary = 'C';
    SET LOCAL row_security = off;
    SET LOCAL idle_in_transaction_session_timeout = 0";

const FIND: &str = "SELECT oid, oid::regclass::text FROM pg_catalog.pg_class
    WHERE oid = pg_catalog.to_regclass($1)";

const COLUMNS: &str = "SELECT attname::text FROM pg_catalog.pg_attribute
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

const PRIMARY_KEY: &str = "SELECT attname::text
    FROM pg_catalog.pg_constraint, unnest(conkey) WITH ORDINALITY AS key (number, place),
        pg_catalog.pg_attribute
    WHERE conrelid = $1 AND contype = 'p' AND attrelid = conrelid AND attnum = number
    ORDER BY place";

/// Settings that libpq has, and that make no difference here.
const UNHEEDED: [&str; 5] = [
    "client_encoding",
    "fallback_application_name",
    "keepalives_count",
    "sslcompression",
    "sslsni",
];

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

struct Table {
    client: Client,
    /// As the server spells it in a query.
    name: String,
    columns: Vec<String>,
    primary_key: Vec<String>,
    condition: Option<String>,
    voice: Voice,
}

fn connect(mut settings: Settings, options: &Options) -> Result<Client> {
    let (mode, tls) = tls::configure(&mut settings, options)?;
    settings.0.retain(|name, value| {
        !UNHEEDED.contains(&&**name) && (name != "gssencmode" || value == "require")
    });
    let mut config: Config = settings.to_pairs().parse()?;
    let failed_at_tls = |error: &postgres::Error| {
        let cause = error.source().and_then(|it| it.downcast_ref::<io::Error>());
        cause.is_some_and(|it| it.kind() == io::ErrorKind::InvalidData)
            || error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
    };
    let connected = match config.ssl_mode(mode).connect(tls.clone()) {
        Err(error) if mode == SslMode::Prefer && failed_at_tls(&error) => config
            .ssl_mode(SslMode::Disable)
            .connect(tls)
            .map_err(|_| error),
        connected => connected,
    };
    connected.context(
        "cannot connect. Check the address, sslmode and sslrootcert, and the password, which may \
         be in PGPASSWORD or ~/.pgpass",
    )
}

/// The table that SQL would mean by `name`, or else the one that is named exactly so.
fn find(client: &mut Client, name: &str) -> Result<(u32, String)> {
    // A number would be taken for a table's OID.
    let as_sql = Some(name).filter(|name| !name.bytes().all(|byte| byte.is_ascii_digit()));
    // A name that is not SQL is an error on some servers.
    let row = match as_sql.and_then(|name| client.query_opt(FIND, &[&name]).transpose()) {
        Some(Err(error)) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            return Err(error.into())
        }
        Some(Ok(row)) => Some(row),
        _ => client.query_opt(FIND, &[&quote(name)])?,
    };
    let row = row.context("there is no such table or view: check --from, and give SCHEMA.TABLE")?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}

pub fn open(
    address: &str,
    reading: &Reading,
    progress: &Arc<Progress>,
) -> Result<(String, Box<dyn Part>)> {
    let from = reading
        .from
        .as_deref()
        .context("a postgresql:// source needs --from TABLE")?;
    let settings = Settings::new(address, progress)?;
    let name = format!(
        "{from:?} in {}:{}/{}",
        settings.host(),
        settings.0["port"],
        settings.0["dbname"]
    );
    let voice = Voice {
        name: name.clone(),
        progress: progress.clone(),
    };
    let open = || -> Result<Table> {
        let mut client = connect(settings, &reading.options)?;
        let (oid, name) = find(&mut client, from)?;
        client.batch_execute(BEGIN)?;
        let mut names = |query| -> Result<Vec<String>> {
            client
                .query(query, &[&oid])?
                .iter()
                .map(|row| Ok(row.try_get(0)?))
                .collect()
        };
        let (columns, primary_key) = (names(COLUMNS)?, names(PRIMARY_KEY)?);
        ensure!(!columns.is_empty(), "it has no columns: check --from");
        let condition = reading.options.condition.clone();
        Ok(Table {
            client,
            name,
            columns,
            primary_key,
            condition,
            voice,
        })
    };
    let table = open().context(name.clone())?;
    Ok((name, Box::new(table)))
}

impl Part for Table {
    fn kind(&self) -> Kind {
        Kind::Postgres
    }

    fn columns(&self) -> Vec<Name> {
        self.columns
            .iter()
            .map(|name| name.clone().into())
            .collect()
    }

    fn own_key(&self) -> Result<Vec<String>> {
        ensure!(
            !self.primary_key.is_empty(),
            "it has no primary key: name the columns that tell its rows apart with --key, or give \
             --no-key to compare whole rows"
        );
        Ok(self.primary_key.clone())
    }

    fn read(mut self: Box<Self>, sinks: &mut [Sink<'_>]) -> Result<u64> {
        let names = self.columns();
        // What is left out is not fetched, so it takes no time and no right to read it.
        let select = |at: usize| match sinks[0].plan.needs(&names, at) {
            true => quote(&self.columns[at]),
            false => "NULL".into(),
        };
        let list = (0..names.len()).map(select).collect::<Vec<_>>().join(", ");
        let (table, condition) = (&self.name, self.condition.as_deref().unwrap_or("true"));
        // A prepared statement, so the condition cannot add another. It may end in a comment.
        let query = format!("COPY (SELECT {list} FROM {table} WHERE ({condition}\n)) TO STDOUT");
        let rows = self
            .client
            .copy_out(&query)
            .context("the server refused the query")?;
        delimited::read(
            &Header::of_database(names),
            Input::new(Box::new(rows), self.voice),
            sinks,
        )
    }
}
