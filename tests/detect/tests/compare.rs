//! `atomik compare` on data, and on data and a digest.
#![allow(clippy::format_collect, reason = "only fixtures are built so")]

use atomik::{Digest, Row};
use atomik_detect_tests::Folder;
use std::{collections::BTreeMap, fmt::Write};

fn folder(old: &str, new: &str) -> Folder {
    let folder = Folder::default();
    folder.write("old", old).write("new", new);
    folder
}

/// Runs a line that must print `expected` and say each of `notes`, and find a difference.
#[track_caller]
fn differs(folder: &Folder, line: &str, expected: &str, notes: &[&str]) {
    let outcome = folder.run(line);
    assert_eq!(
        (outcome.status, &*outcome.stdout),
        (1, expected),
        "{line}: {outcome:?}"
    );
    assert!(
        notes.iter().all(|note| outcome.stderr.contains(note)),
        "{line}: {outcome:?}"
    );
}

/// Data and digests must give `expected` in every mix.
#[track_caller]
fn check(flags: &str, old: &str, new: &str, expected: &str) {
    let folder = folder(old, new);
    folder.output(
        &format!("atomik digest {flags} old -o a && atomik digest {flags} new -o b"),
        0,
    );
    for sides in ["old new", "a new", "old b", "a b"] {
        let line = format!("atomik compare {flags} {sides}");
        assert_eq!(
            folder.output(&line, (!expected.is_empty()).into()),
            expected,
            "{line}"
        );
    }
}

#[test]
fn options_choose_what_counts_as_a_change() {
    let (old, new) = ("id,n,at\n1,4,mon\n2,9,mon\n", "id,n,at\n1,4,tue\n2,8,tue\n");
    for flags in [
        "--ignore at",
        "--ignore AT,id",
        "--columns n",
        "--columns n,at --ignore at",
    ] {
        check(&format!("--key id {flags}"), old, new, "changed 2\n");
    }
    check(
        "--key id --ignore a",
        "id,a,A\n1,x,x\n2,x,x\n",
        "id,a,A\n1,y,x\n2,x,y\n",
        "changed 2\n",
    );
    check(
        "--key id --trim",
        "id,a,b\n1  , x\u{A0}, \n2,a b,\n",
        "id,a,b\n1,x,\n2,ab,\n",
        "changed 2\n",
    );
    let floats = "id,w\n0.14,0.30000000000000004\n0.11,2.5\n";
    check(
        "--key id --round 1",
        floats,
        "id,w\n0.14,0.3\n0.11,2.55\n",
        "changed 0.11\n",
    );
    let (old, new) = (
        "id,Is Open\n1.0,t\nf,t\n3,\n",
        "id,is_open\n1,true\nf,0\n3,\"\"\n",
    );
    check("--key id --normalize", old, new, "changed 3\nchanged f\n");
    check(
        "--key id --normalize --empty-as-null",
        old,
        new,
        "changed f\n",
    );
    check(
        "--key 2 --no-header",
        "a;1\nb;2\n",
        "a,1\nc,2\n",
        "changed 2\n",
    );
}

#[test]
fn a_key_may_be_a_list_or_a_member() {
    check(
        "--key a,b",
        "a,b,n\nx,1,4\ny,1,9\n",
        "b,a,n\n1,x,4\n1,y,8\n",
        "changed y,1\n",
    );
    check(
        "--key a,b",
        "\"a,b\",a,b\n1,x,x\n",
        "\"a,b\",a,b\n1,y,x\n",
        "changed 1\n",
    );
    let (old, new) = (
        r#"{"user":{"at":{"id":7}},"n":1}"#,
        r#"{"n":2,"user":{"at":{"id":7}}}"#,
    );
    check("--key user.at.id", old, new, "changed 7\n");
}

#[test]
fn rows_with_no_key_are_counted() {
    let old = "page,ms\nhome,4\nhome,4\ncart,9\n\"a,b\",\n";
    check(
        "",
        old,
        "Visits\nms;page\n9;cart\n4;home\n;a,b\n4;home\n",
        "",
    );
    let new = "ms,page\n4,home\n9,cart\n9,cart\n9,cart\n\"\",\"a,b\"\n";
    let expected =
        "removed \"a,b\",\nadded \"a,b\",\"\"\nadded cart,9\nadded cart,9\nremoved home,4\n";
    check("", old, new, expected);
    check(
        "",
        "a\n1\n1\n1\n1\n",
        "{\"a\":2}",
        &format!("{}added 2\n", "removed 1\n".repeat(4)),
    );
    check(
        "",
        "# of parts,n\n1,x\n2,y\n",
        "# of parts,n\n2,y\n",
        "removed 1,x\n",
    );
    check(
        "--no-header",
        "\"1\",\"a\"\n2,\"\"\n",
        "2,\"\"\n\"1\",\"a\"\n",
        "",
    );
    check("", "a,b\n1,2\n", "// made today\n{\"a\":1,\n \"b\":2}", "");
    check("--null ''", "a,b\n,\n1,2\n", "a,b\n1,2\n", "removed ,\n");
    let folder = folder(old, new);
    folder.says(
        "atomik compare --key page old new",
        2,
        "line 2 and line 3 have the same key",
    );
    folder
        .write("new", "x,y\n1,2\n")
        .says("atomik compare old new", 2, "no column is left");
}

#[test]
fn a_line_end_within_a_value_is_part_of_it() {
    let (crlf, lf) = ("id,v\r\n1,\"a\r\nb\"\r\n", "id,v\r\n1,\"a\nb\"\r\n");
    check("--key id", crlf, lf, "changed 1\n");
    check("--key id", crlf, "id,v\n1,\"a\r\nb\"\n", "");
    check("--key id --normalize", crlf, lf, "");
}

/// The first release made the digest with LF from such a file, and a program the one with CRLF.
#[test]
fn a_first_version_digest_is_equal_to_its_data() {
    let folder = folder(
        "id,v\r\n1,\"a\r\nb\"\r\n2,c\r\n",
        "id,v\r\n1,\"a\r\nb\"\r\n2,d\r\n",
    );
    for value in ["a\nb", "a\r\nb"] {
        let mut digest = Digest::default().keyed_by(&["id"]);
        digest.extend([
            Row::new("1").field("v", value),
            Row::new("2").field("v", "c"),
        ]);
        digest.save(folder.path("first")).unwrap();
        folder.output(
            "atomik digest --key id old -o a && atomik compare first a",
            0,
        );
        differs(
            &folder,
            "atomik compare --key id first new",
            "changed 2\n",
            &[],
        );
    }
    folder.says("atomik compare first new", 2, "give --key");
}

#[test]
fn columns_are_matched_and_each_assumption_is_said() {
    let folder = folder(
        "id,Email,n\n1,a,4\n2,b,9\n",
        ",ID,email,n,note\n0,2,b,8,x\n1,1,a,4,y\n",
    );
    folder.output("atomik digest --key id old -o a", 0);
    let notes = [
        "\"email\"",
        "index column with no name",
        "column \"note\" was added",
    ];
    for old in ["old", "a"] {
        differs(
            &folder,
            &format!("atomik compare --key id {old} new"),
            "changed 2\n",
            &notes,
        );
        let line = format!("atomik compare --key id new {old}");
        differs(
            &folder,
            &line,
            "changed 2\n",
            &["column \"note\" was removed"],
        );
    }
    for new in [
        "id,Email,n,note\n1,a,4,\n2,b,9,\n",
        r#"[{"id":1,"email":"a","n":4,"note":1},{"id":2,"email":"b","n":9,"note":2}]"#,
    ] {
        let json = "{\"equal\":false,\"columns_added\":[\"note\"],\"differences\":[]}\n";
        differs(
            folder.write("new", new),
            "atomik --json compare --key id old new",
            json,
            &[],
        );
    }
}

#[test]
fn a_member_that_only_late_objects_have_is_compared() {
    let rows: String = (0..40_000)
        .map(|id| format!("{{\"id\":{id},\"v\":1}}\n"))
        .collect();
    let (x, y) = (
        "{\"id\":\"x\",\"v\":1,\"late\":1}\n",
        "{\"id\":\"y\",\"v\":1,\"late\":2}\n",
    );
    let old = format!("{x}{y}{rows}");
    check("--key id", &old, &format!("{rows}{y}{x}"), "");
    check(
        "--key id",
        &old,
        &format!("{rows}{}{x}", y.replace('2', "3")),
        "changed y\n",
    );
    check(
        "--key id",
        &rows,
        &rows.replace(":39999,", ":39999,\"new\":0,"),
        "changed 39999\n",
    );
    let names: String = (0..5000)
        .map(|id| format!("{{\"id\":{id},\"m{id}\":1}}\n"))
        .collect();
    let reversed: String = names
        .lines()
        .rev()
        .map(|line| format!("{line}\n"))
        .collect();
    check(
        "--key id",
        &names,
        &reversed.replace("m4999\":1", "m4999\":2"),
        "changed 4999\n",
    );
}

#[test]
fn show_names_the_columns_and_their_values() {
    let folder = folder(
        "id,a,b\n1,x,y\n2,p,\n3,q,r\n",
        "id,b,a\n1,y,x\n2,\"\x1B\"\"\",p\n4,,s\n",
    );
    folder.output(
        "atomik digest --key id old -o a && atomik digest --key id new -o b",
        0,
    );
    let (changed, added) = ("\"\\u{1b}\"\"\"", "added 4\n  b: NULL\n  a: \"s\"\n");
    let removed = "removed 3\n  a: \"q\"\n  b: \"r\"\n";
    for (sides, expected) in [
        (
            "old new",
            format!("changed 2\n  b: NULL -> {changed}\n{removed}{added}"),
        ),
        (
            "a new",
            format!("changed 2\n  b: ? -> {changed}\nremoved 3\n{added}"),
        ),
        (
            "old b",
            format!("changed 2\n  b: NULL -> ?\n{removed}added 4\n"),
        ),
        ("a b", "changed 2\n  b\nremoved 3\nadded 4\n".into()),
    ] {
        differs(
            &folder,
            &format!("atomik compare --show --key id {sides}"),
            &expected,
            &[],
        );
    }
    let json = folder.output("atomik --json compare --show --key id old new", 1);
    assert!(json.contains(r#""key":"2","columns":[{"name":"b","old":null,"new":"\u001b\""}]"#));
}

#[test]
fn long_keys_are_named_wherever_they_can_be() {
    let key = |n: u32| format!("{n:070}");
    let rows =
        |keys: [u32; 2], value| format!("id,v\n{},{value}\n{},0\n", key(keys[0]), key(keys[1]));
    let (old, new) = (rows([1, 2], 0), rows([1, 3], 1));
    let expected = format!("changed {}\nremoved {}\nadded {}\n", key(1), key(2), key(3));
    let folder = folder(&old, &new);
    differs(&folder, "atomik compare --key id old new", &expected, &[]);
    let digest = "atomik digest --key id --key-bytes 70";
    differs(
        &folder,
        &format!("{digest} old -o - | atomik compare - new"),
        &expected,
        &[],
    );
    differs(
        &folder,
        &format!("atomik compare <({digest} old -o -) <({digest} new -o -)"),
        &expected,
        &[],
    );
    let outcome = folder.run("atomik digest --key id old -o - | atomik compare - new");
    let whole = |n| outcome.stdout.contains(&key(n));
    assert!(whole(1) && !whole(2) && whole(3) && outcome.stderr.contains("--key-bytes"));
}

#[test]
fn past_the_capacity_the_reason_is_given() {
    let rows = |header: &str, ids: std::ops::Range<u32>, rest: &str| {
        ids.fold(format!("{header}\n"), |text, id| {
            text + &format!("{id},{},{rest}\n", id % 7)
        })
    };
    let old = rows("id,n,ok", 0..50_000, "t");
    for (new, flags, reason) in [
        (
            rows("id,n,ok", 0..50_000, "true"),
            "",
            "the same keys, and only column \"ok\" differs",
        ),
        (
            rows("id,n,ok", 300..50_200, "true"),
            "",
            "that both have, only column \"ok\" differs",
        ),
        (
            rows("id,n,ok,note", 0..50_000, "t,"),
            "",
            "column \"note\" was added, which changes every row",
        ),
        (
            rows("id,n,OK", 0..50_000, "t"),
            "",
            "column \"ok\" is now spelled \"OK\"",
        ),
        (
            rows("id,n,ok", 50_000..99_000, "t"),
            "",
            "their keys differ widely",
        ),
        (old.clone(), "--normalize", "\"b\" with --normalize"),
    ] {
        let line = format!("atomik digest --key id old -o a && atomik digest --key id {flags} new -o b && atomik compare a b");
        differs(&folder(&old, &new), &line, "", &[reason, "none is listed"]);
    }
}

#[test]
fn a_digest_lends_its_options_and_cannot_be_given_others() {
    let folder = folder("id,n,m,at\n1,1.0,2,mon\n", "id,N,m,at\n1,1,2,tue\n");
    folder.output("atomik digest --key id --normalize --ignore at old -o a", 0);
    folder.says("atomik compare a new", 0, "the rows are equal");
    folder.says(
        "atomik compare a new --ignore m",
        2,
        "column \"m\" is in \"a\" already",
    );
    folder.says("atomik compare a a --trim", 2, "was not made with --trim");
    folder.says(
        "atomik compare old new --capacity 9",
        2,
        "for the digest that --update writes",
    );
}

#[test]
fn packed_files_and_parts_are_one_input() {
    let folder = folder("id,v\n1,a\n2,b\n3,c\n", "id,v\n1,a\n");
    let parts = "mkdir parts; gzip <new >parts/1; printf 'v,id\\nb,2\\nc,3' | zstd -q >parts/2; touch parts/3 parts/_SUCCESS";
    folder.output(parts, 0);
    for line in [
        "atomik compare --key id old parts",
        "atomik compare --key id 'parts/[12]' old",
        "atomik digest --key id parts/2 - -o - <new | atomik compare old -",
        "(gzip <new; echo 2,b | gzip; echo 3,c | gzip) | atomik compare --key id old -",
    ] {
        folder.says(line, 0, "the rows are equal");
    }
    folder.says(
        "head -c -9 parts/2 | atomik compare old -",
        2,
        "cannot unpack its zstd",
    );
    let digest = "atomik digest --key id -o out";
    folder.says(
        &format!("{digest} parts new"),
        2,
        "line 2 of \"parts/1\" and line 2 of \"new\"",
    );
    folder.says(
        &format!("{digest} new <(echo id,w)"),
        2,
        "only one of it and the first file has \"v\", \"w\"",
    );
    folder.says(&format!("{digest} 'part-*'"), 2, "there are no files");
}

#[test]
fn a_baseline_moves_only_when_its_changes_are_listed() {
    let (folder, update) = (
        folder("id\n1\n", "id\n2\n"),
        "atomik compare --update --key id last",
    );
    folder.says(
        &format!("{update} old && chmod 600 last && cp last kept"),
        0,
        "the first run",
    );
    folder.says(
        &format!("{update} new >/dev/full"),
        2,
        "cannot write to standard output",
    );
    folder.says(
        &format!("(echo id; seq 9000) | {update} -"),
        1,
        "stays as it was",
    );
    folder.output("cmp last kept", 0);
    differs(
        &folder,
        &format!("{update} new"),
        "removed 1\nadded 2\n",
        &[],
    );
    assert_eq!(
        folder.output("cmp last.previous kept && stat -c %a last.previous", 0),
        "600\n"
    );
    folder.says(&format!("{update} new"), 0, "the rows are equal");
    folder.says(
        "atomik compare --update --key id old new",
        2,
        "would overwrite them",
    );
}

/// Enough rows to reach the disk, with values that make a row's end hard to find.
#[test]
fn large_files_in_each_format_differ_as_a_model_says() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = || -> String {
        let pieces = ["\"", "\n", "\r\n", ",", "\\", "{", "}", "é", "word", " "];
        (0..rng.usize(1..8))
            .map(|_| pieces[rng.usize(..pieces.len())])
            .collect()
    };
    let mut table = |ids: std::ops::Range<u32>| -> BTreeMap<_, _> {
        ids.map(|id| {
            (
                format!("{id:0200}"),
                if id % 3 == 0 { text() } else { "\"\n".into() },
            )
        })
        .collect()
    };
    let (old, new) = (table(0..90_000), table(1000..91_000));
    let mut expected = String::new();
    for key in old.keys().chain(new.keys().skip(89_000)) {
        match (old.get(key), new.get(key)) {
            (Some(_), None) => writeln!(expected, "removed {key}").unwrap(),
            (None, _) => writeln!(expected, "added {key}").unwrap(),
            (old, new) if old != new => writeln!(expected, "changed {key}").unwrap(),
            _ => {}
        }
    }
    let quoted = |value: &String| value.replace('"', "\"\"");
    let csv: String = old
        .iter()
        .map(|(key, value)| format!("{key},\"{}\"\r\n", quoted(value)))
        .collect();
    let objects: Vec<_> = new
        .iter()
        .rev()
        .map(|(key, value)| format!("{{\"v\":{value:?},\"id\":\"{key}\"}}"))
        .collect();
    let folder = folder(&format!("id,v\r\n{csv}"), &objects.join("\n"));
    folder.write("array", format!("[{}]", objects.join(",")));
    for new in ["new", "array"] {
        assert!(folder.output(&format!("atomik compare --key id old {new}"), 1) == expected);
    }
    folder.says(
        "TMPDIR=missing atomik compare --key id old new",
        2,
        "set TMPDIR",
    );
    folder.says(
        "(cat new; echo; echo '{') | atomik compare --key id old -",
        2,
        "line 90001: ",
    );
}

#[test]
fn no_guess_about_a_file_hides_a_difference() {
    let folder = Folder::default();
    let pair = |text: &str, old: &str, new: &str| {
        folder
            .write("a", text.replace('%', old))
            .write("b", text.replace('%', new));
    };
    pair("id,name\n1,%\n2,Smith,J\n3,Doe,K\n", "bob", "ann");
    folder.says("atomik compare a b -q", 2, "3 fields");
    pair("1,%\n2,bob\n", "alice", "ALICE");
    folder.says("atomik compare a b", 2, "give --no-header");
    pair(",id,v\n%,1,1\n", "alice", "bob");
    folder.says("atomik compare a b --key id", 2, "is not a row number");
    folder.says("atomik compare a b --key id --ignore ''", 0, "are equal");
    assert_eq!(
        folder.output("atomik compare a b --key id --columns ,v", 1),
        "changed 1\n"
    );
    let copy = "atomik compare a b --key id --format copy";
    pair("id\tv\n1\t%\n", r"\x41\101\x9z\xz\1012", "AA\\tzxzA2");
    folder.says(copy, 0, "are equal");
    pair("id\tv\n1\t%\n", r"\x41", "x41");
    assert_eq!(folder.output(copy, 1), "changed 1\n");
}

#[test]
fn a_baseline_is_not_moved_by_a_new_option_for_values() {
    let folder = Folder::default();
    folder.write("rows", "id,v\n1,1.50\n").says(
        "atomik compare --update d rows --key id",
        0,
        "first run",
    );
    folder.says(
        "atomik compare --update d rows --normalize",
        2,
        "other options",
    );
    folder.says("atomik compare --update d rows", 0, "are equal");
}
