# The supervised workload. $ORIGIN is a server of the host's.
echo "$(id -u) at $HOME" >/dev/stdout
echo "devices:" $(ls /sys/class/net)
echo "wget: $(wget -q -O - "http://$ORIGIN/")"
echo "curl: $(curl --silent --proxytunnel "http://$ORIGIN/")"
echo "forbidden: $(curl --silent --write-out '%{http_code}' --output /dev/null http://forbidden.example/)"
crosswitness-guest declare --event model_call --attr tokens=812 --attr id=007 --target "$ORIGIN"
echo '{"event":"task","attributes":{"done":true}}' | socat - UNIX-CONNECT:/run/crosswitness.sock
echo "socat: $(printf 'GET http://%s/ HTTP/1.0\r\n\r\n' "$ORIGIN" | socat -t 30 - VSOCK-CONNECT:2:8080,shut-none | tail -n 1)"
echo '{"h\u006fst":{"vm":"another"}}' | socat - VSOCK-CONNECT:2:5140
# An orphan, for process 1 to reap.
(sleep 0.1 &)
sleep 1
echo "zombies: $(grep -l 'State:.Z' /proc/[0-9]*/status 2>/dev/null | wc -l)"
echo "serving"
printf 'from the guest' | nc -l -p 8000 >/dev/null
