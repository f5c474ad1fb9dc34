//! `atomik digest` and `atomik compare` on files.

use atomik_detect_tests::Folder;
use std::fs;

const DIGEST: &str = "atomik digest --capacity 250";
const PARTS: &str = "id,name,size\n1,\"bolt, \"\"hex\"\"\",8\n2,\"two\nlines\",\n3,é,10\n";

/// What `compare` prints for the digests of two inputs, each with its own flags; and for the first
/// digest and the second input.
#[track_caller]
fn compare_with(old: (&str, &[u8]), new: (&str, &[u8])) -> String {
    let folder = Folder::default();
    folder.write("old", old.1).write("new", new.1);
    folder.output(
        &format!(
            "{DIGEST} {} old -o a && {DIGEST} {} -o b <new",
            old.0, new.0
        ),
        0,
    );
    let outcome = folder.run("atomik compare a b");
    let equal = outcome.stderr.contains("the digests are equal");
    assert_eq!(
        (outcome.status == 0, outcome.stdout.is_empty()),
        (equal, equal),
        "{outcome:?}"
    );
    assert!(outcome.status <= 1, "{outcome:?}");
    let one_step = folder.run(&format!("atomik compare {} a new", new.0));
    if !one_step.stderr.contains("only the columns that both") {
        assert_eq!(
            (one_step.status, &one_step.stdout),
            (outcome.status, &outcome.stdout)
        );
    }
    outcome.stdout
}

#[track_caller]
fn compare(old: &str, new: impl AsRef<[u8]>) -> String {
    compare_with(("--key id", old.as_bytes()), ("--key id", new.as_ref()))
}

/// The input must get `message`, with status 0 for a warning or 2 for an error.
#[track_caller]
fn says(flags: &str, input: impl AsRef<[u8]>, status: i32, message: &str) {
    let folder = Folder::default();
    folder.write("rows", input).write("out", "");
    folder.says(
        &format!("cat rows | {DIGEST} {flags} -o out"),
        status,
        message,
    );
    let kept = fs::read(folder.path("out")).unwrap() == b"";
    assert_eq!(kept, status == 2);
}

#[test]
fn each_key_is_added_changed_or_removed() {
    let found = compare("id,v\n1,a\n2,b\n3,c\n", "id,v\n2,B\n3,c\n4,d\n");
    assert_eq!(found, "removed 1\nchanged 2\nadded 4\n");
    assert_eq!(compare("id,v\n", "id,v\n1,a"), "added 1\n");
}

#[test]
fn what_xor_checksums_miss_are_changes() {
    let old = "id,a,b\n1,x,yz\n2,w,yz\n";
    for (new, expected) in [
        ("id,a,b\n1,w,yz\n2,x,yz\n", "changed 1\nchanged 2\n"),
        ("id,a,b\n1,x,YZ\n2,w,YZ\n", "changed 1\nchanged 2\n"),
        ("id,a,b\n1,xy,z\n2,w,yz\n", "changed 1\n"),
        ("id,a,b\n1,yz,x\n2,w,yz\n", "changed 1\n"),
        ("id,b,a\n1,x,yz\n2,yz,w\n", "changed 1\n"),
        ("id,a,b\n1x,,yz\n2,w,yz\n", "removed 1\nadded 1x\n"),
        ("id,a,b\n1,x,yz \n2,w,yz\n", "changed 1\n"),
    ] {
        assert_eq!(compare(old, new), expected, "{new}");
    }
    assert_eq!(compare("id,a,b\n1,x,x\n", "id,a,b\n1,y,y\n"), "changed 1\n");
    assert_eq!(
        compare("id,a\n1,\"x\ny\"\n", "id,a\n1,\"x\r\ny\"\n"),
        "changed 1\n"
    );
}

#[test]
fn how_the_rows_were_saved_changes_nothing() {
    for same in [
        "id,name,size\n3,é,10\n2,\"two\nlines\",\n1,\"bolt, \"\"hex\"\"\",8",
        "size,id,name\n8,1,\"bolt, \"\"hex\"\"\"\n,2,\"two\nlines\"\n10,3,é\n",
        "\"id\",\"name\",\"size\"\n\"1\",\"bolt, \"\"hex\"\"\",\"8\"\n\"2\",\"two\nlines\",\"\"\n\"3\",\"é\",\"10\"\n",
        "id;name;size\n1;bolt, \"hex\";8\n2;\"two\nlines\";\n3;é;10\n",
        "id|name|size\n1|bolt, \"hex\"|8\n2|\"two\nlines\"|\n3|é|10\n",
        "id\tname\tsize\n1\tbolt, \"hex\"\t8\n2\t\"two\nlines\"\t\n3\té\t10\n",
        "sep=:\nid:name:size\n1:bolt, \"hex\":8\n2:\"two\nlines\":\n3:é:10\n",
        "\n,,\nid,name,size,,\n\n1,\"bolt, \"\"hex\"\"\",8,,\n \n2,\"two\nlines\",\n,,,,\n,,\n3,é,10,,,\n\n",
        &PARTS.replace('\n', "\r\n").replace("two\r", "two"),
        &PARTS.replace('\n', "\r").replace("two\r", "two\n"),
        &format!("Parts, as of \"today\n\n{PARTS}"),
        &format!("# made by,id\n# on Monday\n{PARTS}"),
        &format!("Parts,,\nExported:,Monday,\n{PARTS}"),
        &format!("{PARTS}(3 rows)\n\n"),
        &PARTS.replace("3,é", "\u{FEFF}id,name,size\r\n3,é"),
        &PARTS.replace("\"\"hex\"\"", "\\\"hex\\\""),
        &PARTS.replace("id,", "ID,"),
        "[\n  {\n    \"id\": 1, \"name\": \"bolt, \\\"hex\\\"\", \"size\": 8\n  },\n\
         {\"id\":2,\"name\":\"two\\nlines\",\"size\":null},{\"id\":3,\"name\":\"é\",\"size\":10} ]",
        &format!("\u{FEFF}{PARTS}"),
        "\n{\"id\":1,\"name\":\"bolt, \\\"hex\\\"\",\"size\":8}\r\n\n\
         { \"size\": null, \"id\": \"2\", \"n\\u0061me\": \"two\\nlines\" }\n\
         {\"id\":3,\"name\":\"\\u00e9\",\"size\":\"10\"}",
    ] {
        assert_eq!(compare(PARTS, same), "", "{same}");
    }
    for text in [PARTS, &format!("\u{FEFF}{PARTS}")] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let utf16: Vec<_> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(compare(PARTS, utf16), "");
        }
    }
}

#[test]
fn other_dialects_are_read_when_named() {
    let csv = "id,a,b\n1,\"\"\"x\"\" \\y\",\n2,\"\",\"\"\"z\"\n";
    for (flags, same) in [
        ("--format copy", "id\ta\tb\n1\t\"x\" \\\\y\t\\N\n2\t\t\"z\n"),
        ("--format plain --null -", "id,a,b\n1,\"x\" \\y,-\n2,,\"z\n"),
        (
            "--null '\\N'",
            "id\ta\tb\n1\t\"x\" \\y\t\\N\n2\t\t\"\"\"z\"\n",
        ),
        (
            "--separator ' '",
            "id a b\n1 \"\"\"x\"\" \\y\" \n2 \"\" \"\"\"z\"\n",
        ),
    ] {
        let flags = format!("--key id {flags}");
        let found = compare_with(("--key id", csv.as_bytes()), (&flags, same.as_bytes()));
        assert_eq!(found, "", "{flags}");
    }
    let no_rows = compare_with(("--key id", b"id\n"), ("--key id --format jsonl", b""));
    assert_eq!(no_rows, "");
}

#[test]
fn null_differs_from_the_empty_string() {
    let nulls = ["id,v\n1,\n", r#"{"id":1,"v":null}"#];
    let empties = ["id,v\n1,\"\"\n", r#"{"id":1,"v":""}"#];
    for null in nulls {
        for other in empties.into_iter().chain([r#"{"id":1}"#, "id,v\n1,null\n"]) {
            assert_eq!(compare(null, other), "changed 1\n", "{null} {other}");
        }
    }
    assert_eq!(compare(empties[0], empties[1]), "");
    assert_eq!(compare("id\tv\n1\t\n", "id\tv\n1\t\\N\n"), "changed 1\n");
    let flags = "--key id --null NULL";
    let quoted = compare_with((flags, b"id,v\n1,NULL\n"), (flags, b"id,v\n1,\"NULL\"\n"));
    assert_eq!(quoted, "changed 1\n");
}

#[test]
fn json_is_compared_by_meaning_and_never_rounded() {
    let row = |value: &str| format!("{{\"id\":1,\"v\":{value}}}");
    let nested = row(r#"{"a":[1,{"x":"é","y":null}],"b":true}"#);
    let respelled = row(r#"{ "b": true, "a": [ 1, {"y": null, "x": "\u00e9"} ] }"#);
    assert_eq!(compare(&nested, respelled), "");
    for (old, new) in [
        ("[1,2]", "[2,1]"),
        ("[1]", "[\"1\"]"),
        ("[[1],2]", "[[1,2]]"),
        (
            "123456789012345678901234567890",
            "123456789012345678901234567891",
        ),
        ("[0.10000000000000000001]", "[0.1]"),
    ] {
        assert_eq!(compare(&row(old), row(new)), "changed 1\n", "{old}");
    }
    let (number, text, flags) = (row("1"), row("\"1\""), "--key id --typed");
    let typed = compare_with((flags, number.as_bytes()), (flags, text.as_bytes()));
    assert_eq!(typed, "changed 1\n");
}

#[test]
fn a_key_may_have_several_columns() {
    let flags = "--key a --key b";
    let new = b"b,a\nyz,x\nz,xy\n\"y,z\",x\nz,\"x,y\"\n,x\n\"\",x\n";
    let expected = ["\"x,y\",z", "x,", "x,\"\"", "x,\"y,z\"", "x,yz", "xy,z"];
    let expected = expected.map(|key| format!("added {key}\n")).concat();
    assert_eq!(compare_with((flags, b"a,b\n"), (flags, new)), expected);
    let json = br#"{"a":"x","b":null,"v":1}"#;
    assert_eq!(compare_with((flags, b"a,b,v\nx,,1\n"), (flags, json)), "");
}

#[test]
fn keys_are_printed_on_one_line_and_exactly_in_json() {
    let (folder, long) = (Folder::default(), "k".repeat(41));
    let rows = [
        b"id\n\"a\nb\x1B[2J\"\n\xE9\n",
        long.as_bytes(),
        b"\n",
        &long.as_bytes()[1..],
    ];
    folder.write("old", "id\n").write("new", rows.concat());
    folder.output(
        &format!("{DIGEST} --key id old -o a && {DIGEST} --key id new -o b"),
        0,
    );
    let hash = format!("{:#018x}", xxhash_rust::xxh3::xxh3_64(long.as_bytes()));
    let mut expected = [
        r"a\nb\u{1b}[2J",
        &long[1..],
        &format!("{}...{hash}", &long[..32]),
        r"\xe9",
    ]
    .map(|key| format!("added {key}"));
    let text = folder.output("atomik compare a b", 1);
    let mut found: Vec<_> = text.lines().collect();
    expected.sort();
    found.sort();
    assert_eq!(found, expected);
    let json = folder.output("atomik --json compare a b", 1);
    assert!(json
        .starts_with(r#"{"equal":false,"differences":[{"change":"added","key":"a\nb\u001b[2J"},"#));
    assert!(
        json.contains(&format!(r#""key_hash":"{hash}""#)) && json.contains(r#""key_bytes":[233]"#)
    );
    let equal = folder.output("atomik --json compare a a", 0);
    assert_eq!(equal, "{\"equal\":true,\"differences\":[]}\n");
}

#[test]
fn a_duplicate_key_names_both_lines() {
    let both = "line 2 and line 7 have the same key, \"7\"";
    says(
        "--key id",
        "id,v\n7,a\n\n8,\"x\ny\"\n9,c\n\"7\",a\n8,d\n",
        2,
        both,
    );
    says(
        "--key id",
        "\n{\"id\":7}\n\n\n\n{\"id\":8}\r\n{\"id\":\"7\",\"v\":1}",
        2,
        both,
    );
    let many: Vec<_> = (0..200_000).map(|key| format!("{key:040},v\r\n")).collect();
    let rows = format!("id,v\r\n{}{:040},w\r\n", many.concat(), 70_000);
    says(
        "--key id",
        rows,
        2,
        "line 70002 and line 200002 have the same key",
    );
}

#[test]
fn what_is_ambiguous_gets_a_message() {
    for (input, status, message) in [
        (&b"id,v\n1,\\N\n"[..], 0, "line 2: \\N is read as text"),
        (b"id,v\n1,a\n2,caf\xE9\n", 0, "line 3: this is not UTF-8"),
        (
            b"id,v\n1,NULL\n",
            0,
            "line 2: the word NULL is read as text",
        ),
        (b"id,v\n1,a\nid,v\n", 0, "line 3: this repeats the header"),
        (
            b"id,v\n1,a\nv,id\n",
            2,
            "line 3: this is the header of another file",
        ),
        (b"Title\nid,v\n", 0, "line 2: this is taken for the header"),
        (
            b"id\tv\n1\t\"a\n2\t6\"\n",
            0,
            "line 2: a quote joins several lines",
        ),
        (b",id\n0,a\n", 0, "give --ignore ''"),
        (b"id, v\n1, a\n", 0, "spaces around the column names"),
        (
            b"\"id\",\"v\"\n\"1\",\"\"\n",
            0,
            "line 2: the file quotes even its header",
        ),
        (
            b"\"id\",\"v\"\n1,\"\"\n2,\n",
            2,
            "line 2 has an empty field in quotes and line 3",
        ),
        (b"id,a;id\n", 2, "could be ',' or ';'"),
        (b"id,v,v\n", 2, "two columns are named \"v\""),
        (
            b"id,,\n1,a,b\n",
            2,
            "line 2: column 3 has a value but no name",
        ),
        (
            br#"{"id":1,"v":{"a":1,"a":2}}"#,
            2,
            "line 1: an object has \"a\" twice",
        ),
    ] {
        says("--key id", input, status, message);
    }
    assert_eq!(compare(",id\n0,a\n", ",id\n1,a\n"), "changed a\n");
}

#[test]
fn bad_rows_are_refused_with_their_line() {
    let deep = format!("{{\"id\":1,\"v\":{}{}}}", "[".repeat(200), "]".repeat(200));
    for (input, message) in [
        (&b""[..], "it is empty"),
        (b"No;v\n1;a\n", "no column \"id\" among \"No\", \"v\""),
        (b"n,field\n1,name\n2,id\n", "line 1: there is no column"),
        (b"\x7FELF\x02\x01", "this is not text"),
        (b"\x1F\x8B\x08\x00\x01", "cannot unpack its gzip"),
        (b"PK\x03\x04\x14", "it is a spreadsheet"),
        (b"\xD0\xCF\x11\xE0", "it is a spreadsheet"),
        (b"\xFD7zXZ\0", "xzcat"),
        (b" id | v\n----+---\n  1 | a\n", "drawn for the screen"),
        (
            b"id|v\n1|a\n2|b\n(1 row)\n",
            "line 4: psql's footer counts 1 rows, but there are 2",
        ),
        (b"id,v\n1,\"6\\\" nail\"\n2\n", "--format escaped"),
        (
            b"id,v\n1,a\n2\n",
            "line 3: the row has 1 fields and the header has 2",
        ),
        (b"id,v\n1,a,b\n", "line 2: the row has 3 fields"),
        (b"id,v\n1,\"a\n2,b\n", "line 2: a quote is never closed"),
        (
            b"id,v\n1,\"a\"b\n",
            "line 2: field 2 goes on after its closing quote",
        ),
        (b"id,v\n,a\n", "line 2: the key is empty or NULL"),
        (b"{\"id\":null}", "line 1: the key is empty or NULL"),
        (
            b"{\"id\":1}\n{\"v\":2}",
            "line 2: there is no \"id\" among [\"v\"]",
        ),
        (
            b"{\"id\":1}\n{\"id\":",
            "line 2: this is not one JSON object",
        ),
        (
            b"{\"id\":1}{\"id\":2}",
            "line 1: this is not one JSON object",
        ),
        (b"{\"id\":1,\"v\":NaN}", "line 1: JSON has no NaN"),
        (b"{\"id\":1}\n[2]", "line 2: this is not one JSON object"),
        (b"[\n{\"id\":1},\n{\"id\":2}", "the array is never closed"),
        (b"[\n{\"id\":1},\n]", "line 3: this is not one JSON object"),
        (
            b"[{\"id\":1}\n{\"id\":2}]",
            "line 2: this is not one JSON object",
        ),
        (b"[{\"id\":1}][{\"id\":2}]", "more after the array"),
        (
            b"{\"id\":1}\n{\"id\":02}",
            "line 2: this is not one JSON object",
        ),
        (b"{\"id\":\"\xE9\"}", "JSON must be UTF-8"),
        (deep.as_bytes(), "nested more than 128 deep"),
    ] {
        says("--key id", input, 2, message);
    }
    says("--key 1", "1,bolt\n2,nut\n", 2, "give --no-header");
    says(
        "--key id --columns w",
        "id,v\n",
        2,
        "no column \"w\" among \"id\", \"v\"",
    );
    says(
        "--key id --ignore w",
        "id,v\n",
        0,
        "no column \"w\" to ignore",
    );
    says(
        "--key id --normalize",
        "id,a_b,aB\n",
        2,
        "count as one name",
    );
    says(
        "--key a.b",
        "{\"a\":{\"c\":1}}",
        2,
        "line 1: there is no \"a.b\"",
    );
    says("--key id --from t", "id\n", 2, "only for a postgresql://");
    says("--key id --key id", "id\n", 2, "given twice");
    says("--key id --typed", "id\n", 2, "only for JSON Lines");
    says("--key id --null x", "{\"id\":1}", 2, "not for JSON Lines");
}

#[test]
fn rows_may_be_longer_than_any_buffer() {
    let text = "é\"\n,".repeat(200_000);
    let csv = |text: &str| format!("id,v\n1,\"{}\"\n2,b\n", text.replace('"', "\"\""));
    let json = format!("{{\"id\":1,\"v\":{text:?}}}\n{{\"id\":2,\"v\":\"b\"}}");
    assert_eq!(compare(&csv(&text), json), "");
    assert_eq!(
        compare(&csv(&text), csv(&format!("{text}."))),
        "changed 1\n"
    );
}

#[test]
fn past_its_capacity_it_lists_nothing_and_its_advice_works() {
    let folder = Folder::default();
    let digests = |flags: &str| {
        let digest = format!("atomik digest --key id {flags} -o");
        format!("echo id | {digest} a && (echo id; seq 9000) | {digest} b && atomik compare a b")
    };
    folder.says(
        &digests(""),
        1,
        "Make both again with `atomik digest --capacity 8000`",
    );
    let json = folder.output("atomik compare --json a b", 1);
    assert_eq!(json, "{\"equal\":false,\"differences\":null}\n");
    assert_eq!(
        folder
            .output(&digests("--capacity 8000"), 1)
            .lines()
            .count(),
        9000
    );
    folder.says(&digests("--capacity 1024001"), 2, "use 1 to 1024000");
}

#[test]
fn the_wrong_files_are_refused() {
    let folder = Folder::default();
    folder.write("rows", "id,v\n1,a\n");
    for line in ["rows -o ./rows", "-o rows <rows"] {
        folder.says(
            &format!("{DIGEST} --key id {line}"),
            2,
            "would overwrite them",
        );
    }
    folder.output(
        &format!("{DIGEST} --key id rows -o a && {DIGEST} --key v rows -o b"),
        0,
    );
    folder.says("atomik compare a b", 2, "keyed by different columns");
    folder.write("notes", "mine");
    folder.says(
        &format!("{DIGEST} --key id rows -o notes"),
        2,
        "would overwrite them",
    );
    assert_eq!(folder.output("cat notes", 0), "mine");
    folder.says(
        &format!("{DIGEST} --key id a -o b"),
        2,
        "is a digest already",
    );
    folder.says(
        "atomik compare --key v a rows",
        2,
        "keyed by different columns",
    );
    folder.says("atomik compare - - <rows", 2, "only one of the sides");
    folder.says(
        "atomik compare a mysql://me:secret@host",
        2,
        "from mysql://, only",
    );
    folder.says("atomik compare a <(head -c 9999 a)", 2, "cut short");
    folder.says(
        &format!("{DIGEST} --key id missing -o a"),
        2,
        "cannot read \"missing\"",
    );
}

/// Rows keep coming until the progress is there, so nothing depends on the machine's speed.
#[test]
fn long_input_shows_progress() {
    let feed = "echo id; for n in $(seq 600); do
        grep -qs ' lines, ' $1 && break; seq -f $n-%g 20000; sleep 0.2; done";
    let folder = Folder::default();
    folder.write("feed", feed);
    let digest = format!("{DIGEST} --key id -o out");
    let on_terminal = format!("script -qefc 'bash feed screen | {digest}' screen >/dev/null");
    folder.output(
        &format!("{on_terminal} & bash feed log | {digest} 2>log; wait $!"),
        0,
    );
    let read = |name| fs::read_to_string(folder.path(name)).unwrap();
    assert!(read("log").starts_with("atomik: standard input: read "));
    assert!(read("screen").contains("\r\x1B[Katomik: read "));
}
