// Caffeine as a rival (see rival.h), running the loop of throughput.c. Each key is boxed once
// beforehand and stats are off, which is Caffeine's best case.
import com.github.benmanes.caffeine.cache.Cache;
import com.github.benmanes.caffeine.cache.Caffeine;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;

public final class CaffeineBench {
    private static final int CHUNK = 1024;
    private static final int THREADS_MAX = 8;

    private final Long[] requests;
    private final Cache<Long, Boolean> cache;
    private volatile boolean stop;

    private CaffeineBench(BufferedReader input) throws IOException {
        Map<String, Long> boxes = new HashMap<>();
        requests = new Long[Integer.parseInt(input.readLine())];
        for (int i = 0; i < requests.length; i++) {
            requests[i] = boxes.computeIfAbsent(input.readLine(), Long::valueOf);
        }
        cache = Caffeine.newBuilder().maximumSize(boxes.size()).build();
        for (int i = 0; i < boxes.size(); i++) {
            cache.put(requests[i], Boolean.TRUE);
        }
        cache.cleanUp();
    }

    // A method of its own, so that the compiler treats it as hot and not as a running loop.
    private void requestChunk(int first, int writesInFour) {
        for (int i = 0; i < CHUNK; i++) {
            if (i % 4 < writesInFour) {
                cache.put(requests[first + i], Boolean.TRUE);
            } else if (cache.getIfPresent(requests[first + i]) == null) {
                System.err.println("CaffeineBench: a request missed");
                System.exit(1);
            }
        }
    }

    private long work(int start, int writesInFour) {
        long done = 0;
        for (; !stop; done += CHUNK) {
            requestChunk((int) ((start + done) % requests.length), writesInFour);
        }
        return done;
    }

    private double millionsASecond(int writesInFour, int threads, int milliseconds)
            throws InterruptedException {
        Thread[] workers = new Thread[threads];
        AtomicLong done = new AtomicLong();
        long started = System.nanoTime();

        stop = false;
        for (int i = 0; i < threads; i++) {
            int start = i * (requests.length / THREADS_MAX);
            workers[i] = new Thread(() -> done.addAndGet(work(start, writesInFour)));
            workers[i].start();
        }
        Thread.sleep(milliseconds);
        stop = true;
        for (Thread worker : workers) {
            worker.join();
        }
        return done.get() * 1e3 / (System.nanoTime() - started);
    }

    public static void main(String[] arguments) throws IOException, InterruptedException {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        CaffeineBench bench = new CaffeineBench(input);

        System.gc(); // packs the entries together, as a long-running program has them
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            int[] order = Arrays.stream(line.split(" ")).mapToInt(Integer::parseInt).toArray();
            System.out.println(bench.millionsASecond(order[0], order[1], order[2]));
        }
    }
}
