# shellcheck shell=bash
# The S3 suite's cluster and users, and the settings that keep its clients away from the machine's own.
# shellcheck disable=SC2154 # The suite and the cluster's `env` set what is not set here.

s3_start() {
  unset "${!AWS_@}" "${!RCLONE_@}" "${!RESTIC_@}" "${!OS_@}" {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
  unset REQUESTS_CA_BUNDLE CURL_CA_BUNDLE
  export HOME=$scratch/home XDG_CONFIG_HOME=$scratch/home XDG_CACHE_HOME=$scratch/home
  export AWS_EC2_METADATA_DISABLED=true PYTHONDONTWRITEBYTECODE=1
  mkdir "$HOME"

  export CUTTLE_GATEWAY_POOL=objects
  dev_start --gateways 2
  cuttle pool create "$CUTTLE_GATEWAY_POOL" ${erasure:+--erasure "$erasure"}
  wait_clean

  # Over TLS, clients leave the body unsigned and send its checksum in a trailer.
  export S3_TLS_URL=https://127.0.0.1:7443 S3_CERTIFICATE=$dev_dir/tls/tls.crt S3_DEV_DIR=$dev_dir
  spawn gateway.tls env CUTTLE_CONFIG="$dev_dir/identity/gateway/config.yaml" cuttle daemon gateway --id 2 \
    --listen 127.0.0.1:7441 --iscsi 127.0.0.1:7442 --s3 127.0.0.1:7443 --s3-domain localhost --tls "$dev_dir/tls" \
    --lifecycle-day 3s
  s3_tls_pid=$spawned
  within 30 s3_serves "$S3_TLS_URL"
}

s3_serves() { equal 403 "$(curl -s --max-time 5 --cacert "$S3_CERTIFICATE" -o /dev/null -w '%{http_code}' "$1")"; }

s3_gateway_pids() { echo "$(daemon_pid gateway.0) $(daemon_pid gateway.1) $(birth "$s3_tls_pid")"; }

# s3_url http|https
s3_url() { if [ "$1" = https ]; then echo "$S3_TLS_URL"; else echo "$AWS_ENDPOINT_URL"; fi; }

# s3_user NAME [FLAGS...]: makes the user whom clients sign in as, and a folder to work in.
s3_user() {
  local key
  cuttle user create "$@"
  key=$(cuttle user key create "$1" -o json)
  AWS_ACCESS_KEY_ID=$(jq -er .access_key <<<"$key")
  AWS_SECRET_ACCESS_KEY=$(jq -er .secret_key <<<"$key")
  export AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY ST_USER=$1 ST_KEY=$AWS_SECRET_ACCESS_KEY
  mkdir -p "$scratch/$1"
  cd "$scratch/$1" || return
}

# s3_tests http|https MODULE: runs the tests of one Python file here.
s3_tests() {
  S3_URL=$(s3_url "$1") PYTHONPATH=$repository/e2e python -m unittest "s3.$2" 2>&1 | tee "$2.out"
  grep -q "^Ran $(grep -c '^    def test_' "$repository/e2e/s3/$2.py") test" "$2.out" || fail "some tests did not run"
}
