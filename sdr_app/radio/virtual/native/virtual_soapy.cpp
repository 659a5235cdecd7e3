// A SoapySDR module on the same virtual air: two channels, no hardware time, no timed start.
//
// Arguments: driver=virtual_sounder, air=FOLDER, serial=NAME.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.hpp>
#include <SoapySDR/Registry.hpp>

#include <memory>

#include "air.hpp"

namespace {

class Radio : public SoapySDR::Device
{
public:
    explicit Radio(const SoapySDR::Kwargs& args) : _folder(args.at("air"), args.at("serial")) {}

    size_t getNumChannels(const int) const override { return 2; }

    std::vector<std::string> listAntennas(const int direction, const size_t) const override
    {
        using Names = std::vector<std::string>;
        return direction == SOAPY_SDR_RX ? Names{"LNAH", "LNAL", "LNAW"} : Names{"BAND1", "BAND2"};
    }

    SoapySDR::Range getGainRange(const int, const size_t) const override { return {-12, MAX_GAIN_DB}; }
    void setGain(const int, const size_t, const double db) override { _gain_db = db; }
    double getGain(const int, const size_t) const override { return _gain_db; }

    void setFrequency(const int, const size_t, const double hz, const SoapySDR::Kwargs&) override
    {
        _carrier_hz = hz;
    }
    double getFrequency(const int, const size_t) const override { return _carrier_hz; }

    SoapySDR::RangeList getSampleRateRange(const int, const size_t) const override
    {
        return {{1e5, 61.44e6}};
    }
    void setSampleRate(const int, const size_t, const double hz) override { _clock.rate_hz = hz; }
    double getSampleRate(const int, const size_t) const override { return _clock.rate_hz; }

    SoapySDR::Stream* setupStream(const int direction,
        const std::string&,
        const std::vector<size_t>& channels,
        const SoapySDR::Kwargs&) override
    {
        if (direction == SOAPY_SDR_RX)
            _receiver = std::make_unique<air::Receiver>(_folder, channels.size());
        else
            _transmitter = std::make_unique<air::Transmitter>(_folder, channels.size());
        return reinterpret_cast<SoapySDR::Stream*>(this);
    }

    size_t getStreamMTU(SoapySDR::Stream*) const override { return PACKET; }

    int activateStream(SoapySDR::Stream*, const int, const long long, const size_t) override
    {
        restart();
        return 0;
    }

    int deactivateStream(SoapySDR::Stream*, const int, const long long) override { return 0; }

    int readStream(SoapySDR::Stream*,
        void* const* buffers,
        const size_t wanted,
        int&,
        long long&,
        const long) override
    {
        const size_t count = std::min(wanted, PACKET);
        if (air::now_ns() - _clock.at(_index) > BUFFER_NS || _folder.take_fault("overflow")) {
            _index = (air::now_ns() + air::MILLISECOND - _clock.start_ns) * 1e-9 * _clock.rate_hz;
            return SOAPY_SDR_OVERFLOW;
        }
        air::sleep_until(_clock.at(_index + count));
        _receiver->receive(buffers, _index, count, _carrier_hz, gain());
        _index += count;
        return count;
    }

    int writeStream(SoapySDR::Stream*,
        const void* const* buffers,
        const size_t count,
        int&,
        const long long,
        const long) override
    {
        if (_clock.at(_index) < air::now_ns())
            restart();
        // Its oscillator is its own, and 1 ppm off.
        _transmitter->send(buffers, _index, count, _carrier_hz * (1 + 1e-6), gain());
        _index += count;
        air::sleep_until(_clock.at(_index) - BUFFER_NS);
        return count;
    }

private:
    static constexpr size_t PACKET = 8000;
    static constexpr double MAX_GAIN_DB = 61;
    static constexpr int64_t BUFFER_NS = 250 * air::MILLISECOND;

    double gain() const { return std::pow(10, (_gain_db - MAX_GAIN_DB) / 20); }

    void restart()
    {
        _clock.start_ns = air::now_ns() + 20 * air::MILLISECOND;
        _index = 0;
        _receiver ? _receiver->start(_clock) : _transmitter->start(_clock);
    }

    air::Folder _folder;
    std::unique_ptr<air::Receiver> _receiver;
    std::unique_ptr<air::Transmitter> _transmitter;
    air::Clock _clock;
    int64_t _index = 0;
    std::atomic<double> _gain_db{0}, _carrier_hz{0};
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs& hint)
{
    return hint.count("air") ? SoapySDR::KwargsList{hint} : SoapySDR::KwargsList{};
}

SoapySDR::Device* make(const SoapySDR::Kwargs& args)
{
    return new Radio(args);
}

const SoapySDR::Registry registration("virtual_sounder", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
