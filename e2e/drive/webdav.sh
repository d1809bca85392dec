# shellcheck shell=bash
# WebDAV, with litmus, rclone and curl. It needs a cluster with two gateways.
#
# Each check has a user of its own, so none depends on another.
# shellcheck disable=SC2154 # The suite and the cluster's `env` set what is not set here.

dav_password="a password, é"
dav_lock_body='<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype>
  <owner>a &lt;b&gt;</owner></lockinfo>'

# dav_user NAME [FLAGS...]: makes the user that `dav` signs in as, and a folder to work in.
dav_user() {
  cuttle user create "$@" --password-stdin <<<"$dav_password"
  dav_login=$1:$dav_password
  mkdir -p "$scratch/$1"
  cd "$scratch/$1" || return
}

# dav STATUS METHOD PATH [CURL FLAGS...]: asks the first gateway, or that of $dav_url, and expects STATUS. The
# answer is left in the files `head` and `body`.
dav() {
  local expected=$1 method=$2 path=$3 status
  shift 3
  : >body
  status=$(curl -sS --max-time 60 --path-as-is --noproxy '*' -u "$dav_login" -X "$method" -D head -o body \
    -w '%{http_code}' "$@" "${dav_url:-$CUTTLE_WEB_URL}/dav$path")
  [ "$status" = "$expected" ] || fail "$method $path $*: expected $expected, found $status: $(head -c 500 body)"
}

dav_other() { dav_url=$CUTTLE_WEB_URL_1 dav "$@"; }
dav_header() { sed -n "s/^$1: \(.*\)\r$/\1/Ip" head; }
dav_says() { grep -qF -- "$1" body || fail "the answer lacks '$1': $(head -c 2000 body)"; }

dav_holds() {
  dav_other 200 GET "$1"
  equal "$2" "$(cat body)"
}

# dav_find PATH PROPERTIES
dav_find() { dav 207 PROPFIND "$1" -H 'Depth: 0' -d "<propfind xmlns='DAV:'><prop>$2</prop></propfind>"; }

# dav_patch STATUS PATH PROPERTIES [CURL FLAGS...]
dav_patch() {
  dav "$1" PROPPATCH "$2" -d "<propertyupdate xmlns='DAV:'><set><prop>$3</prop></set></propertyupdate>" "${@:4}"
}

dav_litmus() {
  dav_user litmus
  litmus -k "$CUTTLE_WEB_URL/dav/" litmus "$dav_password" | tr '\r' '\n' | tee report
  equal 5 "$(grep -c 'summary.* 0 failed' report)"
  # The HTTP library drops a fragment before the gateway sees it; docs/drive.md tells of that.
  equal delete_fragment "$(grep -E 'SKIPPED|WARNING' report | grep -oE '[a-z0-9_]+\.\.' | tr -d .)"
}

dav_rclone() {
  local remote=:webdav:tree
  dav_user rclone
  mkdir -p tree/{empty,many,'名前 😀/a#b?c'}
  cp -a "$repository"/{docs,proto,charts} "$repository/services/lib/client" tree
  head -c 9000001 /dev/urandom >tree/large
  for name in '<b>&"it'\''s"' '100%25 +;=' 'two..dots' $'cafe\xcc\x81' 'back\slash'; do
    echo "$name" >"tree/名前 😀/a#b?c/$name"
  done
  : >tree/nothing
  touch -d '2001-02-03 04:05:06' tree/large
  RCLONE_WEBDAV_PASS=$(cuttle user app-password create rclone | rclone obscure -)
  export RCLONE_CONFIG=$PWD/rclone.conf RCLONE_WEBDAV_VENDOR=owncloud RCLONE_WEBDAV_USER=rclone RCLONE_WEBDAV_PASS
  export RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1 RCLONE_WEBDAV_URL=$CUTTLE_WEB_URL/dav
  rclone sync --create-empty-src-dirs tree $remote
  rm -r tree/charts
  mv tree/docs/install.md tree/many
  echo changed >>tree/nothing
  rclone sync --create-empty-src-dirs tree $remote

  RCLONE_WEBDAV_URL=$CUTTLE_WEB_URL_1/dav
  rclone check --download tree $remote
  diff <(rclone lsf -R --files-only --format pst tree | sort) <(rclone lsf -R --files-only --format pst $remote | sort)
  rclone copy $remote :webdav:copy
  rclone sync --create-empty-src-dirs :webdav:copy back
  diff -r -x empty tree back
}

dav_locks() {
  local token racer racers=()
  dav_user locks
  dav 201 MKCOL /folder
  dav 201 LOCK /folder/file -H 'Depth: 0' -H 'Timeout: Second-3600' -d "$dav_lock_body"
  token=$(dav_header lock-token)
  dav_other 207 PROPFIND /folder/file
  dav_says "a &lt;b&gt;"
  dav_other 423 PUT /folder/file -d intruder
  dav_other 423 LOCK /folder -d "$dav_lock_body"
  dav_other 423 DELETE /folder
  dav_other 423 MOVE /folder -H 'Destination: /dav/moved'
  dav_other 204 PUT /folder/file -H "If: ($token)" -d first
  dav_other 200 LOCK /folder/file -H "If: ($token)"

  # As an editor saves.
  dav 201 PUT /folder/draft -d second
  dav 423 MOVE /folder/draft -H 'Destination: /dav/folder/file'
  dav 204 MOVE /folder/draft -H 'Destination: /dav/folder/file' -H "If: </dav/folder/file> ($token)"
  dav_holds /folder/file second
  dav_other 204 UNLOCK /folder/file -H "Lock-Token: $token"
  dav 412 PUT /folder/file -H "If: ($token)" -d late

  dav 409 LOCK /absent/file -d "$dav_lock_body"
  dav 201 MKCOL /absent
  dav 201 PUT /absent/file -d free
  dav 200 LOCK /absent/file -H 'Timeout: Second-1' -d "$dav_lock_body"
  within 10 dav_other 204 PUT /absent/file -d expired

  for racer in "$CUTTLE_WEB_URL" "$CUTTLE_WEB_URL_1" "$CUTTLE_WEB_URL" "$CUTTLE_WEB_URL_1"; do
    curl -sS --max-time 60 -u "$dav_login" -X LOCK -d "$dav_lock_body" -o /dev/null -w '%{http_code}\n' \
      "$racer/dav/folder/file" >>race &
    racers+=($!)
  done
  wait "${racers[@]}"
  equal "200 423 423 423" "$(sort race | xargs)"
}

dav_desktops() {
  local tag
  dav_user desktops --quota 1Mi
  equal 200 "$(curl -sS -X OPTIONS -D head -o body -w '%{http_code}' "$CUTTLE_WEB_URL/")"
  equal "1, 2 DAV" "$(dav_header dav) $(dav_header ms-author-via)"

  # The Finder.
  dav 201 MKCOL /folder/
  printf 0123456789 | dav 201 PUT /folder/caf%C3%A9 -T - -H 'X-Expected-Entity-Length: 10' -H 'X-OC-Mtime: 1000000000.5'
  equal accepted "$(dav_header x-oc-mtime)"
  tag=$(dav_header etag)
  dav_other 206 GET /folder/cafe%CC%81 -H 'Range: bytes=2-4'
  equal "234, bytes 2-4/10, Sun, 09 Sep 2001 01:46:40 GMT" "$(cat body), $(dav_header content-range), $(dav_header last-modified)"
  dav 206 GET /folder/caf%C3%A9 -H 'Range: bytes=7-18446744073709551615'
  equal 789 "$(cat body)"
  dav 416 GET /folder/caf%C3%A9 -H 'Range: bytes=10-'
  dav 304 GET /folder/caf%C3%A9 -H "If-None-Match: $tag"
  dav_find /folder '<quota-used-bytes/><quota-available-bytes/><quota/>'
  dav_says '<D:quota-used-bytes>10</D:quota-used-bytes><D:quota-available-bytes>1048566<'
  dav_says '<D:quota/></D:prop><D:status>HTTP/1.1 404'

  # Windows.
  dav_login="OFFICE\\$dav_login"
  dav_patch 207 /folder/caf%C3%A9 '<Win32FileAttributes xmlns="urn:schemas-microsoft-com:">00000021</Win32FileAttributes>
    <Win32LastModifiedTime xmlns="urn:schemas-microsoft-com:">Mon, 01 Jan 2018 00:00:00 GMT</Win32LastModifiedTime>'
  dav_find /folder/caf%C3%A9 '<getlastmodified/><getetag/>'
  dav_says 'Mon, 01 Jan 2018 00:00:00 GMT'

  # davfs2 saves only over the version that it has read.
  dav 412 PUT /folder/caf%C3%A9 -H 'If-None-Match: *' -d new
  dav 412 PUT /folder/caf%C3%A9 -H "If-Match: $tag" -d new
  dav_holds /folder/caf%C3%A9 0123456789
  dav 204 PUT /folder/caf%C3%A9 -H "If-Match: $(dav_header etag)" -d new
  dav_other 207 PROPFIND /folder -H 'Depth: 1'
  dav_says '>00000021<'
}

dav_rights() {
  local token
  dav_user neighbour
  dav 201 PUT /private -d secret
  dav_user rights --quota 1Mi
  dav 404 GET /private
  dav 201 PUT /file -d mine
  dav_login=rights:wrong dav 401 GET /file
  equal 'Basic realm="Cuttle", charset="UTF-8"' "$(dav_header www-authenticate)"
  token=$(curl -sS --fail -H 'Content-Type: application/json' "$CUTTLE_WEB_URL/api/user/login" \
    -d "{\"username\": \"rights\", \"password\": \"$dav_password\"}" | sed 's/.*"token": *"\([0-9a-f]*\)".*/\1/')
  dav_login=: dav 401 GET /file
  dav_login=: dav_other 200 GET /file -H "Authorization: Bearer $token"

  head -c 2000000 /dev/zero >large
  equal "507 0" "$(curl -sS -u "$dav_login" -T large -H 'Expect: 100-continue' --expect100-timeout 60 -o body \
    -w '%{http_code} %{size_upload}' "$CUTTLE_WEB_URL/dav/file")"
  dav 507 PUT /file -T - <large
  dav_says quota
  dav_holds /file mine

  cuttle user update rights --permissions list,upload,move
  within 5 dav 403 GET /file
  dav 201 PUT /other -d other
  dav 403 DELETE /file
  dav 403 MKCOL /folder
  dav 403 COPY /file -H 'Destination: /dav/copy'
  dav 403 MOVE /other -H 'Destination: /dav/file'
  cuttle user update rights --permissions download,upload,delete,move,mkdir --role read-only
  within 5 dav 403 PROPFIND / -H 'Depth: 1'
  dav 403 PUT /file -d changed
  dav 403 LOCK /file -d "$dav_lock_body"
  dav_patch 403 /file '<a xmlns="urn:a"/>'
  within 5 dav_holds /file mine

  cuttle user update rights --disable
  sleep 2
  dav 401 GET /file
  dav_login=: dav_other 401 GET /file -H "Authorization: Bearer $token"
}

dav_bad_input() {
  local path header before
  before=$(daemon_pid gateway.0)
  dav_user bad-input
  dav 201 MKCOL /a
  dav 201 MKCOL /a/b
  dav 201 PUT /a/b/file -d kept
  for path in /../x /a/%2e%2e/x /..%2f..%2fx /%00 /%ff /a%0d%0aX:%20y "/$(printf 'n%.0s' {1..256})"; do
    dav 400 PUT "$path" -d x
    dav 400 COPY /a/b/file -H "Destination: /dav$path"
  done
  for header in 'If: (<urn:open' 'If: (["open' 'If-Match: "' 'Content-Range: bytes 0-0/9' 'X-OC-Mtime: soon'; do
    dav 400 PUT /a/b/file -H "$header" -d x
  done
  for header in 2 9; do
    printf short | dav 400 PUT /a/b/file -T - -H "X-Expected-Entity-Length: $header"
  done
  refuses 'timed out' dav_cut_short /a/b/file
  for path in /a /a/b /a/b/c /; do
    dav 403 MOVE /a/b -H "Destination: /dav$path"
  done
  dav 403 DELETE /
  dav 405 PUT /a -d x
  dav 409 PUT /a/b/file/below -d x
  dav 403 PROPFIND / -H 'Depth: infinity'
  dav 400 PROPFIND / -d "<propfind xmlns='DAV:'>$(printf '<a>%.0s' {1..20000})"
  dav 400 PROPFIND / -d '<!DOCTYPE p [<!ENTITY e "x">]><propfind xmlns="DAV:"><allprop/></propfind>'
  dav 413 LOCK /a -d "$dav_lock_body$(printf '%5000s' '')"
  dav_patch 207 /a "<a xmlns='urn:a'>$(printf '%20000s' '')</a>"
  dav_says 'HTTP/1.1 507'
  dav_patch 207 /a '<a xmlns="urn:a">half</a><getetag>x</getetag>'
  dav_says 'HTTP/1.1 424'
  dav_find /a '<a xmlns="urn:a"/>'
  dav_says 'HTTP/1.1 404'
  dav_holds /a/b/file kept

  for path in /%3Cscript%3E.html /picture.svg; do
    dav 201 PUT "$path" -d '<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>'
    dav 200 GET "$path"
    equal "attachment, nosniff, sandbox; default-src 'none'" \
      "$(dav_header content-disposition), $(dav_header x-content-type-options), $(dav_header content-security-policy)"
  done
  dav 207 PROPFIND / -H 'Depth: 1'
  dav_says '<D:displayname>&lt;script&gt;.html<'
  equal "$before" "$(daemon_pid gateway.0)"
}

# Announces more than it sends, and then hangs up.
dav_cut_short() { curl -sS --max-time 1 -u "$dav_login" -X PUT -H 'Content-Length: 9' -d cut "$CUTTLE_WEB_URL/dav$1"; }

dav_long_listing() {
  dav_user listing
  dav 201 MKCOL /folder
  echo >file
  curl -sS --fail --parallel --parallel-max 8 -u "$dav_login" -T file "$CUTTLE_WEB_URL/dav/folder/[1-1100]"
  dav_other 207 PROPFIND /folder -H 'Depth: 1'
  diff <(seq 1100) <(grep -o '/dav/folder/[0-9]\+' body | cut -d/ -f4 | sort -n)
  equal '</D:multistatus>' "$(tail -c 17 body)"
}

part_webdav() {
  check "litmus passes all its suites" dav_litmus
  check "rclone syncs a tree through one gateway, and checks it through the other" dav_rclone
  check "a WebDAV lock taken on one gateway holds on the other" dav_locks
  check "WebDAV answers the requests of the Finder, Windows and davfs2" dav_desktops
  check "WebDAV obeys passwords, tokens, permissions and quotas" dav_rights
  check "bad WebDAV requests change nothing, and stored pages cannot run" dav_bad_input
  check "a WebDAV listing of several pages has every name once" dav_long_listing
}
