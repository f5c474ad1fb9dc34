//! Carrying out one client's commands.

use super::{
    command::{is, Command, Login, Tag, Wait},
    native,
    queue::Queue,
    reply::Replies,
    strong::Run,
    subscriptions::{Subscription, Subscriptions},
    tables::{Open, Tables},
    tcp::Remote,
    Client,
};
use crate::{
    budget::Resource,
    ids::{self, Claim, Refusal},
};
use anyhow::{bail, ensure, Context, Result};
use atomik::{
    server::{self, Creation, Held, QUOTA_CONTEXTS, QUOTA_TABLES},
    Error, TableInfo,
};
use std::{rc::Rc, sync::Arc};
use tokio::time::Instant;

/// More than an operation's reply, in a buffer that has just doubled.
const REPLY_BYTES: usize = 64;
/// A client that has not given the password is dropped after this many requests.
const MAX_TRIES: u32 = 64;

/// What the connection is to do after a command.
pub enum Next {
    Continue,
    /// That took a while: let other clients run.
    Yield,
    /// It was not carried out: settle those before it, and hand it in again.
    Again,
    /// Subscribe to those tables, and reply.
    Subscribe(Vec<String>),
    /// Wait, and reply with the state.
    Wait(Arc<Held>, Wait),
    /// Sync that table, or all, and reply.
    Sync(Option<String>),
    /// Wait for that new table to catch up, and reply.
    CatchUp(TableInfo),
    /// Hand the connection over.
    Native(Arc<server::Session>),
    Close,
}

pub struct Session {
    pub client: Client,
    tables: Rc<Tables>,
    /// The last table used. Requests that had all arrived when it was looked up may share it.
    current: Option<Open>,
    queue: Option<Queue>,
    /// Requests whose replies wait for NATS.
    run: Option<Run>,
    pub subscriptions: Subscriptions,
    pub remote: Option<Remote>,
    tries: u32,
}

impl Session {
    pub fn new(client: Client, tables: Rc<Tables>, mut remote: Option<Remote>) -> Self {
        if let Some(remote) = remote.as_mut().filter(|remote| remote.password.is_none()) {
            remote.stranger = None;
        }
        Self {
            client,
            tables,
            current: None,
            queue: None,
            run: None,
            subscriptions: Subscriptions::default(),
            remote,
            tries: 0,
        }
    }

    /// By when the client must give the password, if it has not yet.
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.remote.as_ref()?.stranger.as_ref()?.0)
    }

    /// To be called before any sleep, in which the name might pass to another table.
    pub fn let_go(&mut self) {
        self.current = None;
    }

    /// Replies with `error`, under the code by which a client tells its kind.
    pub fn refuse(&self, replies: &mut Replies, error: &anyhow::Error) {
        let store = &self.client.node.store;
        let code = match error.downcast_ref() {
            Some(Error::TimedOut) => "TIMEOUT",
            Some(Error::Unreachable | Error::Unconfirmed) => "UNREACHABLE",
            Some(Error::Unexpected { .. }) => {
                let resent = "without an ID, a copy that was sent earlier may have been applied";
                return replies.error("UNEXPECTED", format_args!("{error:#} ({resent})"));
            }
            Some(Error::Denied(_) | Error::NotOwner(_) | Error::CannotAssign) if !store.as_peer => {
                let whose = "the socket's clients have the permissions of the daemon's user";
                return replies.error("NOPERM", format_args!("{error:#} ({whose})"));
            }
            Some(Error::Denied(_) | Error::NotOwner(_) | Error::CannotAssign) => "NOPERM",
            Some(Error::Quota) if store.is_in_process() => {
                let whom = if store.as_peer { " for a user" } else { "" };
                let quota =
                    format!("{QUOTA_TABLES} tables{whom}, of {QUOTA_CONTEXTS} contexts in all");
                return replies.error(
                    "ERR",
                    format!("an in-process daemon holds {quota}: remove one"),
                );
            }
            _ => error
                .downcast_ref()
                .map_or("ERR", |refusal: &Refusal| refusal.code),
        };
        replies.error(code, error);
    }

    pub fn handle(&mut self, verb: &[u8], arguments: &[&[u8]], replies: &mut Replies) -> Next {
        if self.remote.is_some() {
            self.tries += u32::from(self.deadline().is_some());
            // A web page can make a browser send a port on loopback whatever it likes.
            if self.tries > MAX_TRIES || is(verb, "post") || is(verb, "host:") {
                return Next::Close;
            }
        }
        let next = Command::parse(verb, arguments).and_then(|command| self.run(command, replies));
        next.unwrap_or_else(|error| {
            if let Some(queue) = &mut self.queue {
                queue.spoiled = true;
            }
            self.refuse(replies, &error);
            Next::Continue
        })
    }

    /// For a request that is refused unread. No part of its batch may be applied without it.
    pub fn pass_over(&mut self, verb: &[u8]) {
        if is(verb, "exec") || is(verb, "discard") {
            self.queue = None;
        } else if is(verb, "multi") || self.queue.is_some() {
            self.queue.insert(Queue::new(&self.client.account)).spoiled = true;
        }
    }

    /// Whether the command can be dealt with before those that wait for NATS have been.
    fn may_follow(&self, run: &Run, command: &Command<'_>) -> bool {
        match (command, &self.queue) {
            (Command::Operate(name, step, _), None) => run.takes(name, step.1.writes()),
            (Command::Exec, Some(queue)) => run.takes(&queue.table, queue.writes()),
            (command, _) => matches!(
                command,
                Command::Multi | Command::Operate(..) | Command::Id(_)
            ),
        }
    }

    /// Refuses what the client may not do at this point.
    fn vet(&self, command: &Command<'_>, replies: &Replies) -> Result<()> {
        use Command::*;
        ensure!(
            self.deadline().is_none() || matches!(command, Auth(_) | Hello(_, Some(_)) | Quit),
            Refusal::new(
                "NOAUTH",
                "Authentication required: send AUTH and the password"
            )
        );
        ensure!(
            self.subscriptions.is_empty()
                || replies.resp3
                || matches!(command, Subscribe(_) | Unsubscribe(_) | Ping(_) | Quit),
            "this connection has subscriptions: use another, or send UNSUBSCRIBE first"
        );
        Ok(())
    }

    fn log_in(&mut self, (user, word): Login<'_>) -> Result<()> {
        let Some(Remote {
            password: Some(password),
            stranger,
            ..
        }) = &mut self.remote
        else {
            bail!("there are no passwords here: connect without one");
        };
        ensure!(
            password.is(word) && user == b"default",
            Refusal::new(
                "WRONGPASS",
                "give the password of atomikd's --password-file, and no user name"
            )
        );
        *stranger = None;
        Ok(())
    }

    fn run(&mut self, command: Command<'_>, replies: &mut Replies) -> Result<Next> {
        if self
            .run
            .as_ref()
            .is_some_and(|run| !self.may_follow(run, &command))
        {
            return Ok(Next::Again);
        }
        self.vet(&command, replies)?;
        let Client {
            node,
            rights,
            account,
        } = &self.client;
        let user = rights.uid().filter(|_| node.store.as_peer);
        let id = |(word, seq): Tag<'_>| Claim::new(user, word, seq);
        match (command, &mut self.queue) {
            (Command::Operate(name, step, tag), None) => {
                let id = tag.map(id);
                let (open, client) = self.table(&name)?;
                if open.barrier.is_none() {
                    replies.outcome(open.apply(client, &[step], id.as_slice())?.pop());
                } else {
                    let mut call = Queue::new(&client.account);
                    call.alone = true;
                    call.push(Some((&name, step)), id)?;
                    self.defer(call, replies)?;
                }
            }
            (Command::Operate(name, step, tag), Some(queue)) => {
                queue.push(Some((&name, step)), tag.map(id))?;
                replies.status("QUEUED");
            }
            (Command::Id(tag), queue) => {
                let alone = "ID without MULTI: put it after a write's own words, or in a batch";
                queue.as_mut().context(alone)?.push(None, Some(id(tag)))?;
                replies.status("QUEUED");
            }
            (Command::Exec, queue) => {
                let queue = queue.take().context("EXEC without MULTI")?;
                self.exec(queue, replies)?;
            }
            (Command::Discard, queue) => {
                queue.take().context("DISCARD without MULTI")?;
                replies.status("OK");
            }
            (Command::Quit, _) => {
                replies.status("OK");
                return Ok(Next::Close);
            }
            (_, Some(_)) => {
                bail!("a batch takes only LOAD, ACCUM, READ, SWAP, ACCUMULATOR, EXPECT and ID")
            }
            (Command::Multi, queue) => {
                *queue = Some(Queue::new(account));
                replies.status("OK");
            }
            (Command::Wait(name, wait), _) => {
                return Ok(Next::Wait(
                    self.tables.get(&self.client, &name)?.table,
                    wait,
                ));
            }
            (Command::Sync(name), _) => return Ok(Next::Sync(name.map(String::from))),
            (Command::Subscribe(names), _) => return Ok(Next::Subscribe(names)),
            (Command::Unsubscribe(names), _) => self.subscriptions.end(names, replies),
            (Command::NewClient, _) => replies.text(ids::new_word()),
            (Command::Native, _) => {
                ensure!(
                    self.remote.is_none(),
                    "the library needs the Unix socket, and this is TCP"
                );
                let session = native::begin(&self.client)?;
                replies.status("OK");
                return Ok(Next::Native(session));
            }
            (Command::Create(name, new), _) => {
                let new = Creation { name: &name, ..new };
                let info = node
                    .store
                    .create(&node.store.handle()?, rights, new)?
                    .info()?;
                if info.replicated {
                    return Ok(Next::CatchUp(info));
                }
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::Remove(name), _) => {
                node.store.remove_with_unsent(rights, &name)?;
                self.tables.close_all();
                replies.status("OK");
                return Ok(Next::Yield);
            }
            (Command::List, _) => {
                Tables::list(&self.client, replies)?;
                return Ok(Next::Yield);
            }
            (Command::Ping(message), _) if !self.subscriptions.is_empty() && !replies.resp3 => {
                replies.array(2);
                replies.text("pong");
                replies.text(message.unwrap_or_default());
            }
            (Command::Ping(None), _) => replies.status("PONG"),
            (Command::Echo(message) | Command::Ping(Some(message)), _) => replies.text(message),
            (Command::Auth(login), _) => self.log_in(login).map(|()| replies.status("OK"))?,
            (Command::Hello(version, login), _) => {
                login.map(|login| self.log_in(login)).transpose()?;
                hello(version, replies);
            }
            (Command::Info, _) => replies.text(concat!(
                "# Server\r\natomik_version:",
                env!("CARGO_PKG_VERSION"),
                "\r\nloading:0\r\n"
            )),
            (Command::Ignored, _) => replies.status("OK"),
        }
        Ok(Next::Continue)
    }

    fn table(&mut self, name: &str) -> Result<(&Open, &Client)> {
        self.current.take_if(|open| open.info.name != name);
        let open = match &mut self.current {
            Some(open) => open,
            none => none.insert(self.tables.get(&self.client, name)?),
        };
        Ok((open, &self.client))
    }

    /// Leaves a call on a strong table to [`Self::settle`].
    fn defer(&mut self, call: Queue, replies: &Replies) -> Result<()> {
        let writes = server::is_write(call.steps.iter().map(|step| (step.0, step.1.writes())))?;
        if self.run.is_none() {
            let open = self.table(&call.table)?.0.clone();
            let barrier = open.barrier.clone().context("the table is not strong")?;
            self.run = Some(Run {
                open,
                barrier,
                writes,
                calls: Vec::new(),
            });
        }
        if let Some(run) = &mut self.run {
            run.calls.push((replies.bytes.len(), call));
        }
        Ok(())
    }

    /// Carries out the calls that wait for NATS, and puts their replies in their places.
    pub async fn settle(&mut self, replies: &mut Replies) {
        let Some(run) = self.run.take() else {
            return;
        };
        let (outcomes, others) = (run.carry_out(&self.client).await, replies.bytes.split());
        let mut copied = 0;
        for ((place, call), outcome) in run.calls.iter().zip(outcomes) {
            replies.bytes.extend_from_slice(&others[copied..*place]);
            copied = *place;
            if let Err(error) = call.reply(outcome, replies) {
                self.refuse(replies, &error);
            }
        }
        replies.bytes.extend_from_slice(&others[copied..]);
    }

    /// To all of them, or to none.
    pub async fn subscribe(&mut self, names: Vec<String>, replies: &mut Replies) -> Result<()> {
        self.subscriptions.check_room(names.len())?;
        let mut begun = Vec::new();
        for name in &names {
            let open = self.tables.get(&self.client, name)?;
            begun.push(Subscription::begin(open, &self.client.account).await?);
        }
        for (name, subscription) in names.into_iter().zip(begun) {
            self.subscriptions.add(name, subscription, replies);
        }
        Ok(())
    }

    fn exec(&mut self, queue: Queue, replies: &mut Replies) -> Result<()> {
        if queue.spoiled {
            let message = "nothing was applied, because of an earlier error in the batch";
            replies.error("EXECABORT", message);
            return Ok(());
        }
        ensure!(
            !queue.repeats_an_id(),
            "the batch has one id twice, so nothing was applied: give each once"
        );
        let room = [(Resource::Work, queue.requests.len() / 64 * 64 * REPLY_BYTES)];
        self.client.account.charge(&room).map_err(Error::from)?;
        if queue.steps.is_empty() {
            return queue.reply(Ok(Vec::new()), replies);
        }
        let (open, client) = self.table(&queue.table)?;
        match open.barrier {
            None => queue.reply(open.apply(client, &queue.steps, &queue.ids), replies),
            Some(_) => self.defer(queue, replies),
        }
    }
}

fn hello(version: Option<u64>, replies: &mut Replies) {
    replies.resp3 = match version {
        None => replies.resp3,
        Some(version @ (2 | 3)) => version == 3,
        _ => return replies.error("NOPROTO", "unsupported protocol version: use 2 or 3"),
    };
    match replies.resp3 {
        true => replies.map(3),
        false => replies.array(6),
    }
    for word in [
        "server",
        "atomikd",
        "version",
        env!("CARGO_PKG_VERSION"),
        "proto",
    ] {
        replies.text(word);
    }
    replies.integer(2 + u32::from(replies.resp3));
}
