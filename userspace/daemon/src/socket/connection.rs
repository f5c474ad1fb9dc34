//! One client's bytes, in and out.

use super::{
    command::Wait,
    native,
    output::{Output, PIECE},
    reply::Replies,
    request::{Request, Stop},
    session::{Next, Session},
    tables::Tables,
    Client,
};
use crate::{
    budget::{Charge, Resource},
    node::Node,
};
use atomik::{
    server::{self, Channels, Cost, Held, Waiting},
    Error,
};
use bytes::{Buf, BytesMut};
use std::{io, rc::Rc, sync::Arc, thread, time::Duration};
use tokio::{
    io::{AsyncReadExt, Interest},
    net::UnixStream,
    sync::oneshot,
    task, time,
};

/// A client's turn ends after this many bytes of requests, or of replies.
const TURN: usize = PIECE;
/// With no memory left for its replies, a client that takes none for this long gets refusals.
const GRACE: Duration = Duration::from_secs(1);
/// A client that does nothing for this long is dropped, if its replies are in others' way.
const PATIENCE: Duration = Duration::from_secs(10);
const SYNC_STACK: usize = 128 << 10;

/// Its input, a turn's replies, and a piece of its output.
pub const COST: [(Resource, usize); 3] = [
    (Resource::Clients, 1),
    (Resource::Descriptors, 1),
    (Resource::Work, 5 * TURN),
];

struct Connection {
    stream: UnixStream,
    session: Session,
    input: BytesMut,
    replies: Replies,
    output: Output,
}

pub async fn serve(
    stream: UnixStream,
    client: Client,
    mut charge: Charge,
    tables: Rc<Tables>,
    channels: Arc<Channels>,
) {
    let mut connection = Connection {
        stream,
        output: Output::new(&client.account),
        session: Session::new(client, tables),
        input: BytesMut::new(),
        replies: Replies::default(),
    };
    // How a connection failed is its client's business.
    let Ok(upgraded) = connection.converse().await else {
        return;
    };
    if let (Some(session), Ok(stream)) = (upgraded, connection.finish().await) {
        charge.force(Resource::Work, 0);
        let _ = native::serve(stream, session, &channels).await;
    }
}

impl Connection {
    /// Returns a session if the client has asked for the library's protocol.
    async fn converse(&mut self) -> io::Result<Option<Arc<server::Session>>> {
        loop {
            while !self.output.refusing && !self.output.has_room() {
                match time::timeout(GRACE, self.output.send_some(&self.stream)).await {
                    Ok(sent) => sent?,
                    Err(_) => self.output.refusing = true,
                }
            }
            let next = self.answer();
            self.session.let_go();
            self.post()?;
            match next {
                Next::Continue => match self.receive().await? {
                    0 => return Ok(None),
                    len if len >= TURN / 2 => task::yield_now().await,
                    _ => {}
                },
                Next::Yield => task::yield_now().await,
                Next::Wait(table, wait) => self.wait(table, wait).await?,
                Next::Sync(name) => {
                    let sync = move |node: Node| node.sync(name.as_deref()).map(|()| None);
                    self.block(sync, Replies::outcome).await?;
                }
                Next::CatchUp(table) => {
                    let wait =
                        move |node: Node| node.board.catch_up(&table).map_err(Error::NotSynced);
                    self.block(wait, Replies::created).await?;
                }
                Next::Native(session) => return Ok(Some(session)),
                Next::Close => return Ok(None),
            }
        }
    }

    /// Answers the requests at hand, as far as that takes no sleep.
    fn answer(&mut self) -> Next {
        let (mut rest, mut request) = (&self.input[..], Request::default());
        let mut next = Next::Continue;
        while matches!(next, Next::Continue) {
            match request.read(rest) {
                Ok(_) if self.replies.bytes.len() >= TURN => next = Next::Yield,
                Ok(after) => {
                    rest = after;
                    match request.words() {
                        [] => {}
                        [verb, ..] if self.output.refusing => {
                            self.session.pass_over(verb);
                            self.output.refuse();
                        }
                        [verb, arguments @ ..] => {
                            next = self.session.handle(verb, arguments, &mut self.replies);
                        }
                    }
                }
                Err(Stop::Incomplete) => break,
                Err(Stop::Refused(reason)) => {
                    if !self.output.refusing {
                        self.replies.error("ERR Protocol error:", reason);
                    }
                    next = Next::Close;
                }
            }
        }
        self.input.advance(self.input.len() - rest.len());
        next
    }

    fn post(&mut self) -> io::Result<()> {
        self.output.push(&self.stream, &self.replies.bytes)?;
        self.replies.bytes.clear();
        if self.replies.bytes.capacity() > 2 * TURN {
            self.replies = Replies::default();
        }
        Ok(())
    }

    /// Sends replies until more input comes, and returns its length.
    async fn receive(&mut self) -> io::Result<usize> {
        let (reader, writer) = self.stream.split();
        let (mut reader, output) = (reader.take(TURN as u64), &mut self.output);
        self.input.reserve(TURN);
        while !output.is_empty() {
            let hoards = output.backlog() > 0;
            tokio::select! {
                biased;
                sent = output.send_some(writer.as_ref()) => sent?,
                len = reader.read_buf(&mut self.input) => return len,
                () = time::sleep(PATIENCE), if hoards => {
                    if self.session.client.account.is_short_of_backlog() {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
            }
            task::coop::consume_budget().await;
        }
        reader.read_buf(&mut self.input).await
    }

    /// Sends the last replies.
    async fn finish(mut self) -> io::Result<UnixStream> {
        while !self.output.is_empty() {
            time::timeout(PATIENCE, self.output.send_some(&self.stream)).await??;
        }
        Ok(self.stream)
    }

    /// Sends replies until `outcome` comes, and then replies with that. Fails if the client goes
    /// first; closing its writing half is not going.
    async fn reply_later<T>(
        &mut self,
        outcome: atomik::Result<oneshot::Receiver<atomik::Result<T>>>,
        reply: fn(&mut Replies, T),
    ) -> io::Result<()> {
        let outcome = async { outcome?.await.unwrap_or(Err(Error::Busy)) };
        let hangup = async {
            while !self.output.is_empty() {
                self.output.send_some(&self.stream).await?;
            }
            while !self
                .stream
                .ready(Interest::WRITABLE)
                .await?
                .is_write_closed()
            {
                time::sleep(Duration::from_millis(250)).await;
            }
            Err(io::ErrorKind::BrokenPipe.into())
        };
        let outcome = tokio::select! {
            outcome = outcome => outcome,
            gone = hangup => return gone,
        };
        match outcome {
            Ok(value) => reply(&mut self.replies, value),
            Err(error) => self.session.refuse(&mut self.replies, &error.into()),
        }
        self.post()
    }

    async fn wait(&mut self, table: Arc<Held>, wait: Wait) -> io::Result<()> {
        let (sender, receiver) = oneshot::channel();
        let report = |state: atomik::Result<u64>| drop(sender.send(state.map(Some)));
        let charge = self
            .session
            .client
            .account
            .pay(Waiting::COST)
            .map_err(Error::from);
        match charge.and_then(|charge| Waiting::start(table, wait, Arc::new(charge), report)) {
            Ok(_waiting) => self.reply_later(Ok(receiver), Replies::outcome).await,
            Err(error) => self.reply_later(Err(error), Replies::outcome).await,
        }
    }

    /// Replies once `work`, which may block, is done.
    async fn block<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(Node) -> atomik::Result<T> + Send + 'static,
        reply: fn(&mut Replies, T),
    ) -> io::Result<()> {
        let (Client { node, account, .. }, (sender, receiver)) =
            (self.session.client.clone(), oneshot::channel());
        let cost = Cost {
            bytes: SYNC_STACK + (24 << 10),
            descriptors: 1,
            waiters: 0,
        };
        let started = account.pay(cost).map_err(Error::from).and_then(|charge| {
            let sync = move || drop((sender.send(work(node)), charge));
            let thread = thread::Builder::new()
                .name("sync".into())
                .stack_size(SYNC_STACK);
            thread.spawn(sync).map_err(|_| Error::Busy)
        });
        self.reply_later(started.map(|_| receiver), reply).await
    }
}
